// Package cache is the engine: it serves a disk through an SSD, and keeps the disk out of every
// request that the SSD can answer.
//
// A disk is cut into sets, and the cache device into slots that hold one set each. Within a set each
// 4 KiB block is valid (the slot holds it whole) or not, and dirty (the disk lacks some of it) or
// not. A dirty block that is not valid is partial: the slot holds some of its sectors.
//
//	| superblock | superblock | journal half | journal half | slot 0 | slot 1 | ...
//
// A write that has returned survives the death of the process. After Flush has returned it survives
// a power cut. A sector that no flush covered comes back old or new, and then stays that way.
//
// Recovery trusts three things, in this order. The journal is the truth about every dirty set and
// every set that changed since the last checkpoint. The handover log adds the writes that returned
// after the last commit, if the machine has stayed up. The Store's checkpoint adds the other clean
// sets, if it matches the journal; without it the cache is only colder.
//
// These rules make that safe. Each has one home:
//
//  1. Data is flushed before the record that points at it is written (commit.go).
//  2. A clean block changes, on either device, only while its set is on record as open. Recovery
//     forgets the clean blocks of an open set, and fetches them again (opensets.go).
//  3. A block is recorded clean only after the disk has been flushed, and only if no write touched
//     it since it was copied (writeback.go).
//  4. A slot changes hands only after the end of its mapping is durable (evict.go).
//  5. A fill never lands on a block that was written since the fill began (stripe.go).
//  6. Once a commit has failed, nothing that it should have covered is trusted (fault.go).
//
// No lock that a hit needs is held across a request to a disk.
package cache
