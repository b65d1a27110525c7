package spindown

import "math"

// The timeout is learned with the share algorithm (Helmbold, Long, Sconyers and Sherrod, 2000). Each
// expert is a fixed timeout. After every idle gap an expert loses weight for the energy that it
// would have wasted, and a little weight is shared out so that a loser can recover.
//
// All times here are multiples of the break-even time.
const (
	expertCount = 19
	// breakEvenExpert has the best worst case, twice the optimum.
	breakEvenExpert = 10

	learningRate = 0.5
	shareRate    = 0.01
)

// expertTimeouts run from 1/32 to 16. Those above 1 win when requests come at random, a little
// more often than break-even, where any stop is a loss.
var expertTimeouts = func() (timeouts [expertCount]float64) {
	for i := range timeouts {
		timeouts[i] = math.Exp2(float64(i-breakEvenExpert) / 2)
	}
	return timeouts
}()

// A pause after a stray request is likelier to last than a pause in the middle of a job, so each has
// its own experts. They are told apart by the length of the burst: the run of gaps too short to sleep in.
const (
	briefBurst = iota
	longBurst
	burstKinds

	longestBriefBurst = 0.5
)

type learner struct {
	experts [burstKinds]experts
	burst   float64
	timeout float64 // the current experts' choice
}

func newLearner() learner {
	// The first timeouts are a third of break-even after a brief burst, and twice break-even after a long one.
	l := learner{experts: [burstKinds]experts{
		briefBurst: newExperts(breakEvenExpert - 3),
		longBurst:  newExperts(breakEvenExpert + 2),
	}}
	l.choose()
	return l
}

func (l *learner) current() *experts {
	if l.burst > longestBriefBurst {
		return &l.experts[longBurst]
	}
	return &l.experts[briefBurst]
}

func (l *learner) learn(gap float64) {
	before := l.current()
	// Most gaps are so short that no expert would have stopped the disk.
	informative := gap > expertTimeouts[0]
	if informative {
		before.learn(gap)
	}
	if l.burst += gap; gap > 1 {
		l.burst = 0
	}
	if informative || l.current() != before {
		l.choose()
	}
}

func (l *learner) choose() {
	l.timeout = l.current().best()
}

// experts holds the weights, which sum to 1.
type experts [expertCount]float64

func newExperts(leader int) (e experts) {
	for i := range e {
		e[i] = math.Exp(-0.1 * math.Abs(float64(i-leader)))
	}
	e.normalize()
	return e
}

func (e *experts) learn(gap float64) {
	pool := 0.0
	for i, timeout := range expertTimeouts {
		cost := gap
		if gap > timeout {
			cost = timeout + 1
		}
		waste := cost - min(gap, 1)
		e[i] *= math.Exp(-learningRate * waste)
		shared := e[i] * (1 - math.Pow(1-shareRate, waste))
		e[i] -= shared
		pool += shared
	}
	for i := range e {
		e[i] += pool / expertCount
	}
	e.normalize()
}

func (e *experts) normalize() {
	total := 0.0
	for _, weight := range e {
		total += weight
	}
	for i := range e {
		e[i] /= total
	}
}

// best returns the heaviest expert's timeout. The published algorithm takes the weighted mean, but
// when both a short and a long timeout do well, the ones between them are often the worst of all.
func (e *experts) best() float64 {
	leader := 0
	for i, weight := range e {
		if weight > e[leader] {
			leader = i
		}
	}
	return expertTimeouts[leader]
}
