// Package message builds the errors that people read. Each says what is wrong, what became of their data, and what to do next.
package message

import "fmt"

// Refusal is the error of work that stopped before it changed anything.
type Refusal struct {
	cause error
	next  string
}

// Refuse takes the cause as fmt.Errorf does.
func Refuse(format string, args ...any) Refusal { return Refusal{cause: fmt.Errorf(format, args...)} }

// Next adds what to do, in whole sentences.
func (r Refusal) Next(format string, args ...any) Refusal {
	r.next = ". " + fmt.Sprintf(format, args...)
	return r
}

func (r Refusal) Error() string { return r.cause.Error() + ". Nothing was changed" + r.next }
func (r Refusal) Unwrap() error { return r.cause }
