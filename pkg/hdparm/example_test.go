package hdparm_test

import (
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/ssdcached/ssdcached/pkg/hdparm"
)

// A plain file stands in for /dev/sda here, and so shows how a device without the commands answers.
func Example() {
	file, err := os.CreateTemp("", "drive")
	if err != nil {
		log.Fatal(err)
	}
	defer os.Remove(file.Name())
	defer file.Close()

	drive, err := hdparm.Open(file.Name())
	if err != nil {
		log.Fatal(err)
	}
	defer drive.Close()
	state, err := drive.PowerState(hdparm.ATA16)
	if state == hdparm.Spinning {
		if err = drive.Flush(); err == nil {
			err = drive.Standby(hdparm.ATA16)
		}
	}
	fmt.Println(state, errors.Is(err, errors.ErrUnsupported))
	// Output: unknown true
}
