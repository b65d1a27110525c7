// Package daemon joins the engine to real devices, and carries out the commands.
//
// A Daemon is an open cache. Serve keeps one open and offers its volumes. A Command runs in that
// process if there is one, and otherwise in a Daemon that is opened for it alone, by the same code.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/base/reuse"
	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/daemon/frontend"
	"github.com/ssdcached/ssdcached/internal/host/reclaim"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// Options say which cache to open, and how.
type Options struct {
	Config *config.Config
	// Log must never block.
	Log *slog.Logger
	// Salvage accepts a damaged journal.
	Salvage bool

	fake *system // in place of this machine
}

func (o Options) system() *system {
	if o.fake != nil {
		return o.fake
	}
	return hostSystem(control.Canonical(o.Config.StateDir), o.Log)
}

// Daemon is an open cache with its volumes.
type Daemon struct {
	log    *slog.Logger
	config atomic.Pointer[config.Config]
	site   *site
	cache  *cache.Cache

	admin     await.Lock // held to attach a volume
	numberMu  sync.Mutex // held to choose device numbers
	groupLock await.Lock // held to form the groups
	listMu    sync.Mutex
	volumes   []*volume

	keeper   keeper
	files    fileWatch
	mover    mover
	life     context.Context // ends when the daemon begins to stop
	endLife  context.CancelFunc
	workers  sync.WaitGroup
	hiding   sync.WaitGroup // calls to udev and to the state directory that nobody waits for
	commands sync.RWMutex   // held shared by each command in progress

	// The rest is set only while serving.
	serving       bool
	frontend      frontend.Frontend
	socket        socket
	scrapes       scrapes
	scrubs        scrubs
	ssdWear       ssdWear
	configProblem atomic.Pointer[string] // why the file is not in force
	control       *control.Server
	profile       *reuse.Collector
	fatal         failure
	shutdown      shutdown
	swapReserve   *reclaim.Reserve // belongs to followSwap
}

// open recovers the cache of a site, which it takes over. The volumes are offline.
func open(ctx context.Context, s *site, options Options) (*Daemon, error) {
	home, err := s.readStandIn(ctx, options.Salvage)
	if err != nil {
		s.close()
		return nil, err
	}
	memory, created, err := s.logs.Share(s.logKey(), s.path)
	if err != nil {
		s.close()
		return nil, err
	}
	engine, err := cache.Open(s.ssd, cache.Options{
		Store: s.store, Handover: memory, Log: options.Log, Salvage: options.Salvage, Rewound: s.rewoundInSession(), ServedElsewhere: home.takenBack(s.header),
	})
	if err != nil {
		if created {
			s.logs.Remove(s.logKey(), s.path)
		}
		s.close()
		if options.Salvage {
			return nil, explainHeader(s.path, err)
		}
		return nil, explainCache(s.path, err)
	}
	s.header.Capacity = engine.Header().Capacity // a migration takes some
	d := &Daemon{log: options.Log, site: s, cache: engine, admin: await.NewLock(), groupLock: await.NewLock(), fatal: make(failure, 1)}
	d.keeper.d, d.socket.d, d.shutdown.d = d, d, d
	d.files.init(d)
	d.mover.init(d)
	d.keeper.succession.Store(s.succession())
	d.config.Store(options.Config)
	d.life, d.endLife = context.WithCancel(context.Background())
	d.keeper.dirtied, d.keeper.saveLock = await.NewSignal(), await.NewLock()
	d.keeper.recordIsAnothers.Store(s.rewound() || s.originalIsPresent())
	lostWrites := engine.Salvaged() || s.missesOriginalsLog()
	engine.SetFillBudget(options.Config.FillBudget)
	engine.SetChecksums(options.Config.Checksums)
	d.keeper.resumeWear()
	d.keeper.ledger = d.keeper.loadLedger(s.header.ID)
	for _, each := range engine.Volumes() {
		v := d.adopt(each)
		if standing := s.standing(v.engine.Info()); standing > standingIn(v.engine.Info().Label) {
			d.warnIf(v.relabel(func(label *cache.Label) {
				label.Notes[noteStanding], label.Notes[noteLaterDisk] = standingNames[standing], s.laterDisk(v.engine.Info().ID)
			}), "that the cache is out of date could not be noted")
		}
		if standingIn(v.engine.Info().Label) != identity.Latest {
			d.keeper.recordIsAnothers.Store(true)
		}
		if lostWrites {
			d.warnIf(v.note(noteLostWrites, "yes"), "the loss of writes could not be noted")
		}
		v.front.forgiveLostWrites(ctx)
	}
	if home != nil {
		d.dismissStandIn(home)
	}
	engine.OnStanding(d.keeper.standingChanged)
	d.regroup()
	return d, nil
}

// close ends the use of every device. No request may be running.
func (d *Daemon) close() error {
	defer d.site.close()
	return d.closeAllButSSD()
}

func (d *Daemon) closeAllButSSD() error {
	d.endLife()
	d.workers.Wait()
	volumes := d.list()
	for _, v := range volumes {
		if l := v.now().disk; l != nil {
			l.stopController()
		}
	}
	// Only now, as a controller that still ran could stop a drive under the others, or call them back.
	for _, v := range volumes {
		if l := v.now().disk; l != nil {
			l.power.Close()
		}
	}
	err := d.cache.Close()
	d.hiding.Wait()
	d.keeper.saveAll(true)
	for _, v := range volumes {
		if l := v.now().disk; l != nil {
			l.close()
		}
	}
	// The log is worth its memory only while it has something to tell the next process.
	if err == nil && !slices.ContainsFunc(volumes, (*volume).needsHandover) {
		d.site.logs.Remove(d.site.logKey(), d.site.path)
	}
	if err != nil {
		return fmt.Errorf("the cache could not be closed in good order: %w. Writes that were not flushed may be lost. "+
			"Run 'ssdcached check', then 'ssdcached drain'", err)
	}
	return nil
}

func (d *Daemon) list() []*volume {
	d.listMu.Lock()
	defer d.listMu.Unlock()
	return slices.Clone(d.volumes)
}

func (d *Daemon) names() (names []string) {
	for _, v := range d.list() {
		names = append(names, v.name)
	}
	return names
}

func (d *Daemon) named(name string) *volume {
	for _, v := range d.list() {
		if v.name == name {
			return v
		}
	}
	return nil
}

var errNoVolumes = errors.New("the cache has no volume. Add one with 'ssdcached attach --backing DISK'")

// find takes a volume's name, its device or its disk. The only volume needs no name.
func (d *Daemon) find(ref string) (*volume, error) {
	volumes := d.list()
	switch {
	case len(volumes) == 0:
		return nil, errNoVolumes
	case ref == "" && len(volumes) == 1:
		return volumes[0], nil
	case ref == "":
		return nil, message.Refuse("name one of the volumes: %s", strings.Join(d.names(), ", "))
	}
	for _, v := range volumes {
		if v.name == ref || v.finder.isAt(ref) {
			return v, nil
		}
	}
	return nil, message.Refuse("%q is no volume of this cache, which has %s", ref, strings.Join(d.names(), ", "))
}

// findAll takes no name to mean every volume.
func (d *Daemon) findAll(refs []string) (volumes []*volume, err error) {
	if len(refs) == 0 {
		return d.list(), nil
	}
	for _, ref := range refs {
		v, err := d.find(ref)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(volumes, v) {
			volumes = append(volumes, v)
		}
	}
	return volumes, nil
}

// together does a job for each volume at once, so that no disk waits for another.
func together(volumes []*volume, job func(*volume) error) error {
	failures := make([]error, len(volumes))
	var jobs sync.WaitGroup
	for i, v := range volumes {
		jobs.Go(func() { failures[i] = job(v) })
	}
	jobs.Wait()
	return errors.Join(failures...)
}

func (d *Daemon) warnIf(err error, what string) {
	if err != nil {
		d.log.Warn(what, "error", err)
	}
}

func when(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05 MST") }
