package drive

import (
	"slices"
	"sync"
)

// Peers is the open Groups of one process. Those that have a drive in common count each other's I/O as their own.
// The zero value is empty.
type Peers struct {
	mu     sync.Mutex
	groups []*Group
}

func (p *Peers) add(g *Group) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.groups = append(p.groups, g)
}

func (p *Peers) remove(g *Group) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.groups = slices.DeleteFunc(p.groups, func(other *Group) bool { return other == g })
}

// neighbours gives the layouts of the other Groups that have one of these drives.
func (g *Group) neighbours(members []*member) (found []*layout) {
	g.peers.mu.Lock()
	defer g.peers.mu.Unlock()
	for _, other := range g.peers.groups {
		l := other.layout.Load()
		if other != g && slices.ContainsFunc(members, func(m *member) bool { return l.memberAt(m.node) != nil }) {
			found = append(found, l)
		}
	}
	return found
}

// Parts names the drives, less the SSDs that are never stopped.
func (g *Group) Parts() (parts []string) {
	for _, m := range g.layout.Load().members {
		if !m.solidState || m.believed().method() != None {
			parts = append(parts, m.node.Dir())
		}
	}
	return parts
}
