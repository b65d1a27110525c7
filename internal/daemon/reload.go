package daemon

import (
	"fmt"

	"github.com/ssdcached/ssdcached/internal/daemon/config"
)

// noteConfig keeps a file that is in force for a successor, or has status say why it is not.
func (d *Daemon) noteConfig(broken error) {
	if broken == nil {
		d.configProblem.Store(nil)
		d.warnIf(d.config.Load().Keep(), "no copy of the configuration could be kept, so a start needs the file to be valid")
		return
	}
	problem := fmt.Sprintf("the daemon runs on the last good settings. No data is at risk. Correct the file and reload, as %v", broken)
	d.configProblem.Store(&problem)
	d.log.Error(problem)
}

func (d *Daemon) reload(read func() (*config.Config, error)) {
	next, err := read()
	if err != nil {
		d.noteConfig(err)
		return
	}
	old := d.config.Swap(next)
	if next.Path == "" { // the file is gone, and its settings must not return with a broken one
		old.Forget()
	}
	d.noteConfig(nil)
	if next.Cache != old.Cache || next.StateDir != old.StateDir || next.Listen != old.Listen || next.NBD != old.NBD {
		d.log.Warn("a change to cache, state-dir, listen or nbd takes effect at the next start")
	}
	if next.WatchFiles != old.WatchFiles {
		d.files.restart.Raise()
	}
	d.cache.SetFillBudget(next.FillBudget)
	d.cache.SetChecksums(next.Checksums)
	for _, v := range d.list() {
		before, after := old.Overrides(v.name), next.Overrides(v.name)
		v.mu.Lock()
		for key := range v.live {
			if before[key] != after[key] {
				delete(v.live, key)
			}
		}
		v.mu.Unlock()
		v.configure()
		d.workers.Go(func() { d.warnIf(v.configureDrives(), "the drives keep their power method") })
		v.look.Raise()
	}
	d.regroup()
	d.workers.Go(d.attachListed)
	d.log.Info("the configuration was reloaded")
}
