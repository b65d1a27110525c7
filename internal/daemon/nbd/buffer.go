package nbd

import (
	"context"
	"math/bits"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sync/semaphore"
)

// buffer is page-aligned memory, fit for direct I/O. Its size is a power of two.
type buffer struct{ bytes []byte }

// pools holds idle buffers by the logarithm of their size, until the collector takes them.
var pools [32]sync.Pool

// borrow waits until the budget has room for a buffer of at least size bytes.
func borrow(ctx context.Context, budget *semaphore.Weighted, size int) (*buffer, error) {
	page := os.Getpagesize()
	class := bits.Len(uint(max(size, page) - 1))
	size = 1 << class
	if err := budget.Acquire(ctx, int64(size)); err != nil {
		return nil, err
	}
	if b, ok := pools[class].Get().(*buffer); ok {
		return b, nil
	}
	memory := make([]byte, size+page)
	skip := -int(uintptr(unsafe.Pointer(&memory[0]))) & (page - 1)
	return &buffer{memory[skip : skip+size]}, nil
}

func (b *buffer) giveBack(budget *semaphore.Weighted) {
	size := len(b.bytes)
	pools[bits.Len(uint(size-1))].Put(b)
	budget.Release(int64(size))
}
