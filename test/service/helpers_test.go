package service

import (
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

const checkout = "../.."

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// command runs a program to its end. Leading NAME=value words go into its environment.
func command(t *testing.T, dir string, words ...string) string {
	t.Helper()
	env := os.Environ()
	for ; strings.Contains(words[0], "="); words = words[1:] {
		env = append(env, words[0])
	}
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Dir, cmd.Env = dir, env
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", strings.Join(words, " "), err, out)
	}
	return string(out)
}

// scratch is short enough to hold a Unix socket, unlike t.TempDir.
func scratch(t *testing.T) string {
	dir, err := os.MkdirTemp("", "service")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func build(t *testing.T) string {
	binary := filepath.Join(scratch(t), "ssdcached")
	command(t, checkout, "CGO_ENABLED=0", "go", "build", "-ldflags=-s", "-o", binary, "./cmd/ssdcached")
	return binary
}

// start runs a server until stop is called or the test ends. Its output shows if the test fails.
func start(t *testing.T, dir string, words ...string) (stop func() error) {
	var output strings.Builder
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, &output, &output
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, cmd.Start())
	stop = sync.OnceValue(func() error {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		defer time.AfterFunc(time.Minute, func() { _ = cmd.Process.Kill() }).Stop()
		return cmd.Wait()
	})
	t.Cleanup(func() {
		if _ = stop(); t.Failed() {
			t.Logf("%s printed:\n%s", words[0], output.String())
		}
	})
	return stop
}

func freeAddress(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	return listener.Addr().String()
}

func eventually(t *testing.T, attempt func() error) {
	t.Helper()
	err := attempt()
	for deadline := time.Now().Add(time.Minute); err != nil && time.Now().Before(deadline); err = attempt() {
		time.Sleep(100 * time.Millisecond)
	}
	must(t, err)
}

func get(url string) (string, error) {
	client := http.Client{Timeout: 20 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get(url)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return string(body), err
}

const diskSize = 32 << 20

// daemon serves disk.img through cache.img over NBD.
type daemon struct {
	dir, address, uri string
	stop              func() error
}

func serve(t *testing.T, binary string, disk []byte) daemon {
	d := daemon{dir: scratch(t), address: freeAddress(t)}
	socket := filepath.Join(d.dir, "nbd.sock")
	d.uri = "nbd+unix:///?socket=" + socket
	must(t, os.WriteFile(filepath.Join(d.dir, "disk.img"), disk, 0o600))
	command(t, d.dir, binary, "--state-dir", "state", "init", "--backing", "disk.img", "--cache", "cache.img", "--cache-size", "64MiB")
	d.stop = start(t, d.dir, binary, "--state-dir", "state", "serve", "--nbd", socket, "--listen", d.address, "--watch-wear=false")
	eventually(t, func() error {
		if _, err := os.Stat(socket); err != nil {
			return err
		}
		_, err := d.metrics()
		return err
	})
	return d
}

func (d daemon) metrics() (string, error) { return get("http://" + d.address + "/metrics") }
