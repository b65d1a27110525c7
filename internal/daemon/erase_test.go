package daemon

import (
	"bytes"
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/host/device"
)

var (
	secret    = bytes.Repeat([]byte("a private letter"), block/16)
	encrypted = device.Encryption{Any: true, All: true}
)

func (w *world) Encrypted(path string) (found device.Encryption, _ error) {
	defer w.lock()()
	if m := w.at(path); m != nil {
		found = m.encryption
	}
	return found, w.fail("encrypted")
}

func (w *world) RereadPartitions(path string) error {
	defer w.lock()()
	if m := w.at(path); m != nil && !m.claimed && len(w.hidden) > 0 {
		m.rereads++
	}
	return nil
}

func (b *bench) expectSecret(path string, want bool) {
	b.Helper()
	m := b.at(path)
	if got := bytes.Contains(m.AfterPowerCut(nil).Peek(0, m.Size()), secret[:16]); got != want {
		b.Fatalf("%s holds the volume's text: %v; want %v", path, got, want)
	}
}

// startWithSecret returns a daemon that has the text on the SSD alone.
func (b *bench) startWithSecret() *Daemon {
	d := b.start()
	b.must(b.device("v").Requests.Write(secret, placeAt(9), true))
	synctest.Wait()
	b.expectSecret("/dev/ssd", true)
	b.expectSecret("/dev/sda", false)
	return d
}

func TestDetachErases(t *testing.T) {
	for name, detach := range map[string]func(*bench, *Daemon){
		"served": func(b *bench, d *Daemon) {
			_, err := do(Detach, d, b.options(""), DetachRequest{})
			b.must(err)
			b.expectSecret("/dev/ssd", false)
			b.must(d.end(handOver))
		},
		"stopped": func(b *bench, d *Daemon) {
			b.kill(d)
			b.must(b.detach(DetachRequest{}))
		},
		"once unmounted": func(b *bench, d *Daemon) {
			v := b.device("v")
			v.setMounted(true)
			_, err := do(Detach, d, b.options(""), DetachRequest{})
			b.must(err)
			v.setMounted(false)
			time.Sleep(time.Minute)
			b.must(d.end(handOver))
		},
	} {
		t.Run(name, func(t *testing.T) {
			onBench(t, func(b *bench) {
				detach(b, b.startWithSecret())
				b.expectSecret("/dev/ssd", false)
				b.expectSecret("/dev/sda", true)
				if rereads := b.at("/dev/sda").rereads; rereads != 1 {
					b.Fatalf("the partitions were reread %d times between closing the disk and revealing it", rereads)
				}
			})
		})
	}
}

func TestAbandonErases(t *testing.T) {
	onBench(t, func(b *bench) {
		b.kill(b.startWithSecret())
		b.unplug(b.at("/dev/sda"))
		b.must(b.detach(DetachRequest{Abandon: true}))
		b.expectSecret("/dev/ssd", false)
	})
}

func TestErasingGoesOn(t *testing.T) {
	for name, resume := range map[string]func(*bench){
		"at the next detach": func(b *bench) { b.must(b.detach(DetachRequest{Volume: "v"})) },
		"at the next start": func(b *bench) {
			d := b.start()
			time.Sleep(time.Minute)
			b.must(d.end(handOver))
		},
	} {
		t.Run(name, func(t *testing.T) {
			onBench(t, func(b *bench) {
				b.kill(b.startWithSecret())
				ctx, cancel := context.WithCancel(context.Background())
				defer cancel()
				result, err := Detach.runHere(ctx, b.options(""), DetachRequest{}, func(p DetachProgress) {
					if p.Erasing {
						cancel()
					}
				})
				if b.must(err); !strings.Contains(result.Unerased, "interrupted") {
					b.Fatalf("the detach says %q of the erasing", result.Unerased)
				}
				problems := func() string {
					status, err := stoppedStatus(context.Background(), b.options(""))
					b.must(err)
					return strings.Join(status.Cache.Problems, "\n")
				}
				if !strings.Contains(problems(), "still holds data of v") {
					b.Fatalf("status says %q", problems())
				}
				resume(b)
				if b.expectSecret("/dev/ssd", false); problems() != "" {
					b.Fatalf("status still says %q", problems())
				}
			})
		})
	}
}

func TestAnEncryptedDiskNeedsAnEncryptedCache(t *testing.T) {
	onBench(t, func(b *bench) {
		b.plugDisk("/dev/sdb", "serial:b", "uuid-b").encryption = device.Encryption{Any: true}
		b.fails(b.attach("/dev/sdb"), "LUKS on top of the volume")
		b.at("/dev/ssd").encryption = device.Encryption{Any: true}
		b.fails(b.attach("/dev/sdb"), "plain text")
		b.at("/dev/sda").encryption = encrypted
		b.fails(b.init("/dev/ssd"), "plain text")

		b.at("/dev/ssd").encryption, b.broken["encrypted"] = encrypted, true
		b.fails(b.attach("/dev/sdb"), errBroken.Error())
		b.fails(b.init("/dev/ssd"), errBroken.Error())
		clear(b.broken)
		b.must(b.attach("/dev/sdb"))
		b.must(b.startWithSecret().end(handOver))
	})
}

func TestADiskThatMayBeEncryptedIsNotCached(t *testing.T) {
	onBench(t, func(b *bench) {
		b.broken["encrypted"] = true
		d := b.start()
		b.write(1)
		if v := d.status().Volumes[0]; v.CachedBytes > 0 || len(v.Problems) == 0 {
			b.Errorf("got %+v", v)
		}
		b.must(d.end(drainFirst))
	})
}

func TestAnEncryptedVolumeOfAnEarlierReleaseLeavesTheSSD(t *testing.T) {
	onBench(t, func(b *bench) {
		d := b.startWithSecret()
		b.device("v").setMounted(true)
		b.kill(d)
		b.at("/dev/sda").encryption = encrypted
		for range 2 {
			d = b.start()
			time.Sleep(time.Minute)
			b.must(b.device("v").Requests.Write(secret, placeAt(10), true))
			status := d.status().Volumes[0]
			b.must(d.end(handOver))
			if status.Mode != "pass-through" || status.CachedBytes > 0 || !strings.Contains(strings.Join(status.Problems, ""), "To cache it again") {
				b.Fatalf("status says %+v", status)
			}
			b.expectSecret("/dev/ssd", false)
			if !bytes.Equal(b.at("/dev/sda").Peek(placeAt(9), block), secret) {
				b.Fatal("the disk lacks what was dirty")
			}
		}
	})
}

func TestAttachSaysWhatLosingTheSSDWouldLose(t *testing.T) {
	for want, settings := range map[string]config.Overrides{
		"at most 2h":  {"max-dirty-age": "2h"},
		"however old": {"max-dirty-age": "never"},
		"nothing":     {"mode": "write-through"},
	} {
		onBench(t, func(b *bench) {
			b.plugDisk("/dev/sdb", "serial:b", "uuid-b")
			result, err := do(Attach, nil, b.options(""), AttachRequest{Path: "/dev/sdb", Settings: settings})
			if b.must(err); !strings.Contains(result.IfCacheLost, want) {
				b.Errorf("with %v it says %q; want %q", settings, result.IfCacheLost, want)
			}
		})
	}
}
