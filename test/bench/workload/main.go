// Command workload runs the four Filebench personalities of Nishina, Sakamoto, Sato and Namiki's
// paper on a directory, with 1/32 of their data and the same mixes, file sizes and threads.
//
//	workload populate NAME DIR
//	workload run NAME DIR WARM-UP [EARLIER...] DURATION
//
// run prints operations a second, counted as Filebench does: every open, read, write, fsync, close,
// stat and delete is one. Each EARLIER, in rising order, adds a line for that much of the duration's start.
// It creates the files mark.NAME-from and mark.NAME-to around what it measures.
package main

import (
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) < 4 || personalities[os.Args[2]].threads == nil {
		log.Fatal("usage: workload populate|run webserver|fileserver|varmail|oltp DIR [WARM-UP [EARLIER...] DURATION]")
	}
	name := os.Args[2]
	p := personalities[name]
	files := newFileSet(filepath.Join(os.Args[3], name), p)
	if os.Args[1] == "populate" {
		check(files.populate())
		return
	}
	if len(os.Args) < 6 {
		log.Fatal("run needs a warm-up and a duration")
	}
	var spans []time.Duration
	for _, text := range os.Args[4:] {
		span, err := time.ParseDuration(text)
		check(err)
		spans = append(spans, span)
	}
	warmUp, earlier, duration := spans[0], spans[1:len(spans)-1], spans[len(spans)-1]

	var operations atomic.Int64
	for i, loop := range p.threads {
		t := &thread{files: files, operations: &operations, rng: rand.New(rand.NewPCG(uint64(i), 0))}
		go func() {
			for {
				loop(t)
			}
		}()
	}
	time.Sleep(warmUp)
	check(os.WriteFile("mark."+name+"-from", nil, 0o644))
	before, began := operations.Load(), time.Now()
	report := func(label string, after time.Duration) {
		time.Sleep(time.Until(began.Add(after)))
		fmt.Printf("%s %.0f\n", label, float64(operations.Load()-before)/time.Since(began).Seconds())
	}
	for _, span := range earlier {
		report(fmt.Sprintf("%s-%.0fs", name, span.Seconds()), span)
	}
	report(name, duration)
	check(os.WriteFile("mark."+name+"-to", nil, 0o644))
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
