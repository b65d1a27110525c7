package spindown

import (
	"context"
	"fmt"
	"log/slog"
	"time"
)

// Drive is the hardware under a disk: one drive, or all the members of an array. Its methods may be called
// concurrently, but Standby and Wake never overlap.
type Drive interface {
	// CannotStop says why the drive can't be stopped, or gives "" if it can. It sends the drive nothing.
	CannotStop() string
	// Standby spins the drive down. After an error the drive must be fit for I/O. The context ends when the drive
	// is needed again, which is a reason not to begin.
	Standby(ctx context.Context) error
	// Wake spins the drive up, and returns when it is fit for I/O.
	Wake() error
	// Woken asks a drive in standby whether it spins after all. It is false unless the answer can be trusted.
	Woken() bool
	// Activity reads counters, and sends the drive nothing.
	Activity() Activity
}

// Shared is a Drive that may have hardware in common with others of its Rack.
type Shared interface {
	Drive
	// Parts names the physical drives, and sends them nothing.
	Parts() []string
	// StandbyWith is Standby for this Drive and others at once. It stops all their parts or none, and none twice.
	StandbyWith(ctx context.Context, others []Drive) error
}

// Activity holds counters of which only a change has meaning.
type Activity struct {
	// All changes with whatever spins a drive up: anyone's I/O, or the machine's resume from suspend.
	All uint64
	// Foreign changes with I/O that does not come from the users of the Controller or of its Rack.
	Foreign uint64
}

// State is what a disk is doing, as far as its Controller knows.
type State int

const (
	Active     State = iota // spinning
	Draining                // spinning, and being made ready for standby
	Standby                 // spun down
	Waking                  // spinning up
	CannotStop              // spinning, and cannot be spun down; Status.Problem says why
)

var stateNames = [...]string{"active", "draining", "standby", "waking", "cannot-stop"}

// States lists every State.
func States() []State { return []State{Active, Draining, Standby, Waking, CannotStop} }

func (s State) String() string {
	if s < 0 || int(s) >= len(stateNames) {
		return fmt.Sprintf("State(%d)", int(s))
	}
	return stateNames[s]
}

// The reasons of spin-ups that no Need of the Controller caused.
const (
	ReasonOutside = "outside"
	ReasonShared  = "shared" // a Need of another Controller on the same drive
)

// Wake is one spin-up.
type Wake struct {
	Time           time.Time
	Reason         string
	Offset, Length int64         // of the request that needed the disk
	Asleep         time.Duration // how long the disk had slept
	Up             time.Duration // how long it then stayed up; 0 while it still is
}

// Status is a Controller's knowledge at one instant. Its totals count from NewController.
type Status struct {
	State State
	Since time.Time
	// Problem says why the disk can't be stopped, or why the last attempt failed.
	Problem string
	// Timeout is the idle time in force, or Never.
	Timeout time.Duration
	// SleepAt is when an active disk will be stopped unless it is needed first. It is zero if no stop is planned.
	SleepAt time.Time
	// KeptUpBy names a Controller that shares drives with this one, if no stop is planned because of it.
	KeptUpBy string
	TimeIn   map[State]time.Duration
	SpinUps  map[string]uint64 // by reason
}

// Options are a Controller's optional settings.
//
// The callbacks run one at a time, in order, on a goroutine that no request waits for. They may call the Controller.
type Options struct {
	// Asleep starts the Controller in Standby, to take over a disk that an earlier process stopped at AsleepSince.
	Asleep      bool
	AsleepSince time.Time
	// OnWake is called twice for each spin-up, with the same Time: as it begins, and with Up set once the disk
	// sleeps again. Of the Controllers that share the drive, only the one that caused or noticed it makes the call.
	OnWake func(Wake)
	// OnState is called after each change of state. With Active or CannotStop it means that Borrow is worth
	// trying again, and may then repeat the state.
	OnState func(State)
	Log     *slog.Logger
	// Rack holds the Controllers with which a Shared drive may have parts in common. Close takes this one out again.
	Rack *Rack
	// Name is what their Status calls this one.
	Name string
}
