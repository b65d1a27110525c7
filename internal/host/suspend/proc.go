package suspend

import (
	"fmt"
	"os"
	"strconv"
	"strings"
)

// A thread can end at any moment, so what can't be read of one counts as empty.

// From linux/sched.h.
const (
	flagsFlusher = 0x00180000 // PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE, which PR_SET_IO_FLUSHER sets
	flagKernel   = 0x00200000
)

type status struct{ dead, kernel, flusher bool }

func statusOf(thread int) status { return parseStatus(readProc(thread, "stat")) }

// parseStatus reads /proc/PID/stat, in which the program's name may hold spaces and brackets.
func parseStatus(stat string) status {
	const stateField, flagsField = 0, 6 // counted from the name's end
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	if len(fields) <= flagsField {
		return status{}
	}
	flags, _ := strconv.ParseUint(fields[flagsField], 10, 64)
	return status{dead: fields[stateField] == "Z", kernel: flags&flagKernel != 0, flusher: flags&flagsFlusher == flagsFlusher}
}

func readProc(thread int, name string) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", thread, name))
	return string(text)
}

// descriptors returns the links to a thread's open files.
func descriptors(thread int) (links []string) {
	dir := fmt.Sprintf("/proc/%d/fd/", thread)
	for _, fd := range numbersIn(dir) {
		links = append(links, dir+strconv.Itoa(fd))
	}
	return links
}

func numbersIn(dir string) (numbers []int) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if number, err := strconv.Atoi(entry.Name()); err == nil {
			numbers = append(numbers, number)
		}
	}
	return numbers
}
