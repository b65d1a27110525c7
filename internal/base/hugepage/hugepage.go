// Package hugepage allocates large tables that are read at random. In small pages, nearly every
// such read would also miss the processor's cache of address translations.
package hugepage

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

const size = 2 << 20

// Make is make([]T, n), with a hint to the kernel to back it with huge pages.
func Make[T any](n int) []T {
	table := make([]T, n)
	bytes := unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(table))), uintptr(n)*unsafe.Sizeof(*new(T)))
	skip := int(-uintptr(unsafe.Pointer(unsafe.SliceData(bytes))) % size)
	if whole := (len(bytes) - skip) / size * size; whole > 0 {
		_ = unix.Madvise(bytes[skip:skip+whole], unix.MADV_HUGEPAGE) // a kernel without them is only slower
	}
	return table
}
