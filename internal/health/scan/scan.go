// Package scan reads a disk's surface and finds the sectors that are unreadable or always slow.
//
// The sweep reads the disk in order, a chunk at a time. A chunk that fails is narrowed down to its
// sectors at once. A chunk that is slow only becomes a suspect, since most slow reads are chance:
// another program's request, a missed turn, a spin-up. Reading it again at once would prove
// nothing, as the drive would answer from its cache. So the sweep goes on, and after each stretch
// that is longer than any drive's cache, every suspect is tried once (see suspect.go).
package scan

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/internal/host/device"
)

const (
	chunkSize   = units.MiB
	blockSize   = 4 * units.KiB // the smallest slow place
	fanOut      = 16            // pieces that an extent is cut into
	chunkWindow = 32            // chunks whose times show what is usual nearby

	maxStretch = 512 * units.MiB
	saveEvery  = 30 * time.Second

	// Past these limits the disk is plainly failing, and more reading would use up what life it has.
	maxFindings        = 1000
	maxUnreadableBytes = 64 * units.MiB
)

// errTooManyFindings means that the scan gave up on a failing disk.
var errTooManyFindings = errors.New("the disk is failing, and more reading would wear it out. Copy it with ddrescue")

// Options says how to scan. Only SectorSize is required.
type Options struct {
	// SectorSize is the smallest unit that can be unreadable.
	SectorSize int
	// Model is the disk's own. Without one, a sector must be slower before it is reported.
	Model *diskmodel.Model
	// Acquire is called before each read, and may block. The read is followed by a call to release.
	Acquire func(ctx context.Context, offset, length int64) (release func(), err error)
	// Found is told of each bad extent as soon as it is certain.
	Found func(Finding)
	// Progress is told how far the sweep has come.
	Progress func(done, total int64)
	// Save is called now and then, and before Run returns.
	Save func(*State)
	Seed uint64
}

type scanner struct {
	Options
	disk    io.ReaderAt
	state   *State
	buffer  []byte
	random  *rand.Rand
	margin  time.Duration // how far from the band's top a read must be to count either way
	head    int64         // where the last read ended
	savedAt time.Time

	chunkTimes window
	controls   map[int64]window // by length: how far reads of healthy places overshoot the band
}

// Run continues a scan until it is done, the context ends, or the disk stops answering.
// It only reads. Whatever it returns, the state can be resumed.
func Run(ctx context.Context, disk io.ReaderAt, state *State, options Options) error {
	s := &scanner{
		Options: options, disk: disk, state: state, buffer: device.Buffer(chunkSize), savedAt: time.Now(),
		random: rand.New(rand.NewPCG(options.Seed, 0)), controls: map[int64]window{},
	}
	if s.Model == nil {
		s.Model = diskmodel.Reference(state.Size)
		s.margin = s.Model.Rotation() / 2
	} else {
		s.margin = s.Model.Rotation() / 12
	}
	if s.Save != nil {
		defer s.Save(state)
	}
	// A small disk is no real drive, and must not be read many times over.
	stretch := min(maxStretch, max(state.Size/32/chunkSize, 1)*chunkSize)
	for filler := int64(0); state.Position < state.Size || len(state.Suspects) > 0; {
		for range stretch / chunkSize {
			var err error
			if state.Position < state.Size {
				err = s.sweepChunk(ctx)
			} else if len(state.Suspects) > 0 {
				filler, err = s.displaceCache(ctx, filler)
			}
			if err != nil {
				return err
			}
		}
		if err := s.trySuspects(ctx); err != nil {
			return err
		}
	}
	state.Finished, state.Earlier = time.Now(), nil
	return nil
}

func (s *scanner) chunkAt(offset int64) Extent {
	return Extent{offset, min(chunkSize, s.state.Size-offset)}
}

func (s *scanner) sweepChunk(ctx context.Context) error {
	chunk := s.chunkAt(s.state.Position)
	took, ok, err := s.read(ctx, chunk)
	if err == nil && !ok {
		err = s.locateUnreadable(ctx, chunk)
	}
	if err != nil {
		return err
	}
	if ok {
		// A stream waits for no sector to come round, so one lost turn would still be in the band.
		// The neighbours' times are a sharper test, and follow the drive's own zones.
		usual := s.Model.Transfer(chunk.Offset, chunkSize)
		if len(s.chunkTimes) == chunkWindow {
			usual = s.chunkTimes.quantile(0.25)
		}
		if took > usual+s.Model.Rotation()/2 {
			s.suspect(chunk)
		}
		s.chunkTimes = s.chunkTimes.with(took, chunkWindow)
		cell := &s.state.Map[chunk.Offset/(s.state.Size/mapCells+1)]
		cell.Bytes += chunk.Length
		cell.Ms += diskmodel.Milliseconds(took)
	}
	s.state.Position = chunk.End()
	if s.Progress != nil {
		s.Progress(s.state.Position, s.state.Size)
	}
	return nil
}

// displaceCache stands in for the sweep once that has ended: it reads a chunk that holds nothing
// of interest, and returns the next offset.
func (s *scanner) displaceCache(ctx context.Context, offset int64) (next int64, err error) {
	chunk := s.chunkAt(offset)
	if !s.nearTrouble(chunk) {
		_, _, err = s.read(ctx, chunk)
	}
	return chunk.End() % s.state.Size, err
}

// nearTrouble tells whether reading an extent, with what the drive reads ahead, could hit a known
// bad place or bring a suspect into the drive's cache.
func (s *scanner) nearTrouble(extent Extent) bool {
	extent.Length += chunkSize
	return s.state.suspected(extent) || s.state.found(extent)
}

// read times one read. A fault of the surface makes ok false; any other is an error.
func (s *scanner) read(ctx context.Context, extent Extent) (took time.Duration, ok bool, err error) {
	if s.Save != nil && time.Since(s.savedAt) >= saveEvery {
		s.Save(s.state)
		s.savedAt = time.Now()
	}
	if err := ctx.Err(); err != nil {
		return 0, false, err
	}
	if s.Acquire != nil {
		release, err := s.Acquire(ctx, extent.Offset, extent.Length)
		if err != nil {
			return 0, false, err
		}
		defer release()
	}
	start := time.Now()
	_, err = s.disk.ReadAt(s.buffer[:extent.Length], extent.Offset)
	took, s.head = time.Since(start), extent.End()
	if err != nil && !isMediumError(err) {
		return 0, false, fmt.Errorf("reading at byte %d: %w", extent.Offset, err)
	}
	return took, err == nil, nil
}

// isMediumError is false for errors that say nothing about the sector.
func isMediumError(err error) bool {
	others := []error{
		io.EOF, io.ErrUnexpectedEOF, os.ErrClosed, syscall.ENODEV, syscall.ENXIO, syscall.ENOMEDIUM,
		syscall.ENOLINK, syscall.EINVAL, syscall.EBADF, syscall.ENOMEM,
	}
	return !slices.ContainsFunc(others, func(other error) bool { return errors.Is(err, other) })
}

// locateUnreadable narrows an extent that has just failed down to sectors that fail twice.
// The parts that can be read become suspects: weak sectors lie beside dead ones.
func (s *scanner) locateUnreadable(ctx context.Context, failed Extent) error {
	if err := s.checkAlive(ctx); err != nil {
		return err
	}
	sector := int64(s.SectorSize)
	for _, piece := range split(failed, sector) {
		_, ok, err := s.read(ctx, piece)
		switch {
		case err != nil:
		case ok && piece.Length >= blockSize:
			s.suspect(piece)
		case ok:
		case failed.Length > sector:
			err = s.locateUnreadable(ctx, piece)
		default:
			if err = s.checkAlive(ctx); err == nil {
				err = s.report(Finding{Extent: piece, Kind: Unreadable})
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// checkAlive tells a bad sector from a pulled cable, where every read fails.
func (s *scanner) checkAlive(ctx context.Context) error {
	for range 32 {
		if _, ok, err := s.read(ctx, s.anywhere(int64(s.SectorSize))); ok || err != nil {
			return err
		}
	}
	return errors.New("the disk fails every read, wherever it is: check its cable and power, and the kernel's log")
}

// anywhere picks a random extent, away from trouble if it can.
func (s *scanner) anywhere(length int64) (extent Extent) {
	length = min(length, s.state.Size)
	for range 8 {
		extent = Extent{s.random.Int64N((s.state.Size-length)/blockSize+1) * blockSize, length}
		if !s.nearTrouble(extent) {
			break
		}
	}
	return extent
}

func (s *scanner) report(finding Finding) error {
	s.state.record(finding)
	if s.Found != nil {
		s.Found(finding)
	}
	if len(s.state.Findings) >= maxFindings || Bytes(s.state.Findings, Unreadable) >= maxUnreadableBytes {
		return errTooManyFindings
	}
	return nil
}

// split cuts an extent into at most fanOut pieces, each a multiple of grain.
func split(extent Extent, grain int64) (pieces []Extent) {
	step := grain
	for step*fanOut < extent.Length || step < blockSize && extent.Length > blockSize {
		step *= 2
	}
	for offset := extent.Offset; offset < extent.End(); offset += step {
		pieces = append(pieces, Extent{offset, min(step, extent.End()-offset)})
	}
	return pieces
}
