// Command bench measures ssdcached beside the kernel's caches in the guest, alternating the stacks,
// and prints the tables of docs/performance.md. Run it from the top of the repository.
package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// result is one figure from one run.
type result struct {
	Suite, Stack, Job string
	Value             float64
}

func main() {
	log.SetFlags(0)
	rounds := flag.Int("rounds", 3, "how often to run each stack")
	suiteNames := flag.String("suites", "block,files,pressure,scale,turns", "which suites to run")
	stackNames := flag.String("stacks", "", "which stacks to run (default all)")
	saved := flag.String("results", "", "a `file` of earlier results to add to")
	chart := flag.String("chart", "dist/speed.svg", "where to draw the block jobs")
	flag.Parse()

	results, err := load(*saved)
	if err == nil && *rounds > 0 {
		results, err = measure(results, *rounds, strings.Split(*suiteNames, ","), *stackNames, *saved)
	}
	if err == nil {
		printTables(os.Stdout, results)
		err = drawChart(*chart, results)
	}
	if err != nil {
		log.Fatal("bench: ", err)
	}
}

func measure(results []result, rounds int, suiteNames []string, stackNames, saveTo string) ([]result, error) {
	scratch, err := os.MkdirTemp("", "bench")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(scratch)
	if err := command([]string{"CGO_ENABLED=0"}, "go", "build", "-o", scratch, "./cmd/ssdcached", "./test/bench/workload").Run(); err != nil {
		return nil, err
	}
	for round := range rounds {
		for _, s := range suites {
			for _, stack := range s.stacks {
				if !slices.Contains(suiteNames, s.name) || stackNames != "" && !slices.Contains(strings.Split(stackNames, ","), stack) {
					continue
				}
				dir := filepath.Join(scratch, "guest")
				figures, err := s.run(stack, scratch, dir)
				if err = errors.Join(err, os.RemoveAll(dir)); err != nil {
					return nil, fmt.Errorf("%s on %s: %w", s.name, stack, err)
				}
				log.Printf("round %d, %s, %s: %v", round+1, s.name, stack, figures)
				for job, value := range figures {
					results = append(results, result{s.name, stack, job, value})
				}
				if err := save(saveTo, results); err != nil {
					return nil, err
				}
			}
		}
	}
	return results, nil
}

func load(path string) (results []result, err error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	err = json.Unmarshal(data, &results)
	return results, err
}

func save(path string, results []result) error {
	if path == "" {
		return nil
	}
	data, err := json.Marshal(results)
	return errors.Join(err, os.WriteFile(path, data, 0o644))
}
