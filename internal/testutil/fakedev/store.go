package fakedev

import (
	"maps"
	"slices"
	"sync"
)

// Store is a checkpoint store in memory. The zero value is empty.
type Store struct {
	mu      sync.Mutex
	hook    Hook
	entries map[uint64][]byte
}

// SetHook replaces the hook, which sees each Save as a write.
func (s *Store) SetHook(hook Hook) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hook = hook
}

// Clone returns a copy without the hook.
func (s *Store) Clone() *Store {
	s.mu.Lock()
	defer s.mu.Unlock()
	return &Store{entries: maps.Clone(s.entries)}
}

// Load visits the entries in key order.
func (s *Store) Load(visit func(key uint64, value []byte) error) error {
	entries := s.Clone().entries
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		if err := visit(key, entries[key]); err != nil {
			return err
		}
	}
	return nil
}

// Save applies the changes.
func (s *Store) Save(reset bool, changes map[uint64][]byte) error {
	s.mu.Lock()
	hook := s.hook
	s.mu.Unlock()
	if hook != nil {
		if err := hook(Request{Op: Write}); err != nil {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if reset || s.entries == nil {
		s.entries = map[uint64][]byte{}
	}
	for key, value := range changes {
		if s.entries[key] = slices.Clone(value); value == nil {
			delete(s.entries, key)
		}
	}
	return nil
}
