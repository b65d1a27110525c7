package daemon

import (
	"context"
	"fmt"
	"slices"
	"strings"
)

// erase clears what detached volumes have left on the SSD. If that fails, unerased says so. send may be nil.
func (d *Daemon) erase(ctx context.Context, send func(Progress)) (unerased string) {
	names := strings.Join(d.cache.Unerased(), ", ")
	if names == "" {
		return ""
	}
	err := d.cache.Erase(ctx, func(done, total int64) {
		if send != nil {
			send(Progress{Done: done, Total: total})
		}
	})
	switch {
	case err == nil:
		d.log.Info("erased from the cache device", "volume", names)
		return ""
	case ctx.Err() != nil:
		return fmt.Sprintf("erasing was interrupted, so the SSD still holds data of %s. No data is at risk. "+
			"The daemon goes on with it, and so does the same 'ssdcached detach'", names)
	}
	return fmt.Sprintf("the SSD still holds data of %s, which could not be erased: %v. No data is at risk. "+
		"Run the same 'ssdcached detach' again, or wipe the SSD before you part with it", names, err)
}

// eraseInBackground does nothing unless the cache is served.
func (d *Daemon) eraseInBackground() {
	if d.serving && d.life.Err() == nil {
		d.workers.Go(func() {
			if unerased := d.erase(d.life, nil); unerased != "" && d.life.Err() == nil {
				d.log.Error(unerased)
			}
		})
	}
}

// leftUnerased returns the name of the detached volume that ref means, if its data is still to be erased.
func (d *Daemon) leftUnerased(ref string) (name string, ok bool) {
	names := d.cache.Unerased()
	if ref == "" && len(names) > 0 && len(d.list()) == 0 {
		return names[len(names)-1], true
	}
	return ref, slices.Contains(names, ref)
}

// erasingProblems is for the cache's status.
func erasingProblems(names []string) []string {
	if len(names) == 0 {
		return nil
	}
	return []string{fmt.Sprintf("the SSD still holds data of %s. No data is at risk; the daemon erases it while it runs", strings.Join(names, ", "))}
}
