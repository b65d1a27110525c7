package spindown_test

import (
	"context"
	"fmt"
	"time"

	"github.com/ssdcached/ssdcached/pkg/spindown"
)

// printingDrive stands in for hardware. Package hdparm has the commands for a real drive.
type printingDrive struct{}

func (printingDrive) CannotStop() string            { return "" }
func (printingDrive) Standby(context.Context) error { fmt.Println("spin down"); return nil }
func (printingDrive) Wake() error                   { fmt.Println("spin up"); return nil }
func (printingDrive) Woken() bool                   { return false }
func (printingDrive) Activity() spindown.Activity   { return spindown.Activity{} }

func ExampleController() {
	ctx, stop := context.WithCancel(context.Background())
	policy := spindown.NewPolicy(spindown.Settings{Idle: time.Millisecond}, time.Now())
	disk := spindown.NewController(printingDrive{}, policy, spindown.Options{OnState: func(state spindown.State) {
		if state == spindown.Standby {
			stop() // a real program lets Run go on
		}
	}})
	disk.Run(ctx, func(context.Context) error { fmt.Println("flush"); return nil })

	disk.Need("read", 0, 4096)
	fmt.Println("read")
	disk.Release(true)
	// Output:
	// flush
	// spin down
	// spin up
	// read
}

func ExamplePolicy() {
	noon := time.Date(2025, 1, 1, 12, 0, 0, 0, time.UTC)
	policy := spindown.NewPolicy(spindown.Settings{Idle: 10 * time.Minute, MaxSpinUps: 1}, noon)
	fmt.Println(policy.SleepAt(noon))

	// With the day's one spin-up spent, the disk stays up until it may have another.
	policy.SpunUp(noon)
	fmt.Println(policy.SleepAt(noon))
	// Output:
	// 2025-01-01 12:10:00 +0000 UTC
	// 2025-01-02 12:00:00 +0000 UTC
}
