package placement

import (
	"cmp"
	"slices"
)

// features are an extent's share of reads, mean request size, mean distance between requests, and
// mean number of requests outstanding.
type features [4]float64

// sample is one extent's mean latency in one epoch, weighted by the requests that were timed.
type sample struct {
	features
	latency, weight float64
}

// A shallow tree with well-filled leaves, since an extent's mean latency is noisy.
const (
	treeDepth    = 5
	smallestLeaf = 8
)

// node is a regression tree (CART). A leaf has no children.
type node struct {
	mean         float64
	feature      int
	threshold    float64
	below, above *node
}

func (n *node) predict(f features) float64 {
	for n.below != nil {
		if f[n.feature] <= n.threshold {
			n = n.below
		} else {
			n = n.above
		}
	}
	return n.mean
}

// grow splits the samples wherever that most lowers the weighted squared error. It reorders them.
func grow(samples []sample, depth int) *node {
	var weight, sum float64
	for _, s := range samples {
		weight += s.weight
		sum += s.weight * s.latency
	}
	n := &node{mean: sum / weight}
	if depth == 0 {
		return n
	}
	// The error falls as the sum over both sides of sum²/weight rises. Rounding must not count as a gain.
	best, cut := sum*sum/weight*(1+1e-9), 0
	for feature := range len(features{}) {
		sortBy(samples, feature)
		var lowWeight, lowSum float64
		for i := 1; i <= len(samples)-smallestLeaf; i++ {
			lowWeight += samples[i-1].weight
			lowSum += samples[i-1].weight * samples[i-1].latency
			low, high := samples[i-1].features[feature], samples[i].features[feature]
			if i < smallestLeaf || low == high {
				continue
			}
			highSum := sum - lowSum
			if score := lowSum*lowSum/lowWeight + highSum*highSum/(weight-lowWeight); score > best {
				best, cut, n.feature, n.threshold = score, i, feature, (low+high)/2
			}
		}
	}
	if cut > 0 {
		sortBy(samples, n.feature)
		n.below, n.above = grow(samples[:cut], depth-1), grow(samples[cut:], depth-1)
	}
	return n
}

func sortBy(samples []sample, feature int) {
	slices.SortFunc(samples, func(a, b sample) int { return cmp.Compare(a.features[feature], b.features[feature]) })
}
