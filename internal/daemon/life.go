package daemon

import "slices"

// stage is how a volume stands with its disk.
type stage uint8

const (
	seeking  stage = iota // it has no disk, and looks for it
	refused               // it has turned a device away, and waits for a person or another device
	online                // it has its disk
	lost                  // the engine has let go of the disk, which is still to be closed
	stranded              // it is detached, but the cache device could not note that
	removed
)

// moves lists the stages that can follow each.
var moves = [...][]stage{
	seeking:  {seeking, refused, online, stranded, removed},
	refused:  {seeking, refused, online, stranded, removed},
	online:   {online, lost, seeking},
	lost:     {seeking},
	stranded: nil,
	removed:  nil,
}

// goal is what is to become of a volume.
type goal uint8

const (
	stay  goal = iota
	leave      // once its last user has gone; until then it passes requests through
)

// life is a volume's state. It is replaced whole.
type life struct {
	stage stage
	goal  goal
	disk  *connection // while online or lost
	why   error       // it has no disk, is not served, or can't leave; or nil
}

// to returns the life after a move, or the same one if there is no such move. Late news of a disk
// can then neither revive a volume nor cover up a loss.
func (l life) to(next stage, disk *connection, why error) life {
	if !slices.Contains(moves[l.stage], next) {
		return l
	}
	return life{next, l.goal, disk, why}
}

func (l life) over() bool { return l.stage == stranded || l.stage == removed }

func (v *volume) now() life { return *v.life.Load() }

// disk returns nil unless the volume is online.
func (v *volume) disk() *connection {
	if now := v.now(); now.stage == online {
		return now.disk
	}
	return nil
}

// change never blocks, and may call step more than once.
func (v *volume) change(step func(life) life) {
	for old := v.life.Load(); !v.life.CompareAndSwap(old, new(step(*old))); {
		old = v.life.Load()
	}
}

func (v *volume) enter(next stage, disk *connection, why error) {
	v.change(func(l life) life { return l.to(next, disk, why) })
}

// report gives an online volume a problem, or with nil ends it.
func (v *volume) report(why error) {
	v.change(func(l life) life {
		if l.stage == online {
			l.why = why
		}
		return l
	})
}

// aim sets the goal, and stores it for the next daemon.
func (v *volume) aim(next goal) error {
	v.change(func(l life) life { l.goal = next; return l })
	defer v.configure()
	return v.note(noteDetaching, map[goal]string{leave: "yes"}[next])
}
