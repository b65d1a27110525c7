package cache

// Halt ends the background work and writes nothing, as the process's death does.
func (c *Cache) Halt() { c.halt() }

const StripeCount = stripeCount
