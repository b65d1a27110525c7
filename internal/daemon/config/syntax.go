package config

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// item is a key with its line, which TOML's decoders do not keep. The tables of an array are items
// with the same name.
type item struct {
	name     string
	line     int
	shape    shape
	text     string
	children []*item
}

type shape int

const (
	scalar shape = iota
	table
	list
)

// maxItems is room for 256 volumes with every key. It bounds the parser's recursion, and its search
// for repeated keys.
const maxItems = 4096

func parseTOML(data []byte) (*item, *problem) {
	lines := strings.Split(string(data), "\n")
	items := 0
	for i, line := range lines {
		if !strings.HasPrefix(strings.TrimSpace(line), "#") {
			items += strings.Count(line, "[") + strings.Count(line, "{") + strings.Count(line, "=")
		}
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return nil, &problem{i + 1, "this is not UTF-8 text; save the file as UTF-8"}
		}
	}
	if items > maxItems {
		return nil, &problem{0, fmt.Sprintf("it has over %d keys and tables, so it is no configuration", maxItems)}
	}
	var syntax *toml.DecodeError
	if err := toml.Unmarshal(data, new(map[string]any)); errors.As(err, &syntax) {
		line, _ := syntax.Position()
		line = min(max(line, 1), len(lines))
		text := strings.TrimSpace(lines[line-1])
		return nil, &problem{line, fmt.Sprintf("%s in %.100q%s", strings.TrimPrefix(err.Error(), "toml: "), text, syntaxHint(text, syntax))}
	} else if err != nil {
		return nil, &problem{0, strings.TrimPrefix(err.Error(), "toml: ")}
	}

	b := builder{data}
	var parser unstable.Parser
	parser.Reset(data)
	root := &item{shape: table}
	for current := root; parser.NextExpression(); {
		switch node := parser.Expression(); node.Kind {
		case unstable.KeyValue:
			b.assign(current, node)
		case unstable.ArrayTable:
			parent, name, line := b.descend(root, node)
			current = parent.add(name, line, table)
		default:
			parent, name, line := b.descend(root, node)
			current = parent.open(name, line)
		}
	}
	return root, nil
}

func syntaxHint(line string, syntax *toml.DecodeError) string {
	name, value, assigns := strings.Cut(line, "=")
	value, _, _ = strings.Cut(value, "#")
	value = strings.TrimSpace(value)
	switch {
	case len(syntax.Key()) > 0: // the decoder names a key only when it clashes with an earlier one
		return "; a key may stand once in a table, and each volume begins with [[volume]]"
	case strings.ContainsAny(line, "“”‘’„"):
		return `; use straight quotes (")`
	case strings.ContainsRune(line, '\u00a0'):
		return "; it holds a no-break space"
	case strings.HasPrefix(line, ";") || strings.HasPrefix(line, "//"):
		return "; comments begin with #"
	case assigns && value != "" && !strings.ContainsAny(value, `"'[{`):
		return fmt.Sprintf("; text needs quotes, as in %.40s = %.100q", strings.TrimSpace(name), value)
	case !assigns && !strings.HasPrefix(line, "["):
		return `; a setting looks like key = "value"`
	}
	return ""
}

type builder struct{ data []byte }

// descend follows a dotted key to the table that holds its last part.
func (b *builder) descend(parent *item, node *unstable.Node) (_ *item, name string, line int) {
	for parts := node.Key(); parts.Next(); {
		name = string(parts.Node().Data)
		if line == 0 {
			line = 1 + bytes.Count(b.data[:parts.Node().Raw.Offset], []byte("\n"))
		}
		if parts.IsLast() {
			break
		}
		parent = parent.open(name, line)
	}
	return parent, name, line
}

func (b *builder) assign(parent *item, keyValue *unstable.Node) {
	parent, name, line := b.descend(parent, keyValue)
	b.addValue(parent, name, line, keyValue.Value())
}

func (b *builder) addValue(parent *item, name string, line int, value *unstable.Node) {
	switch value.Kind {
	case unstable.InlineTable:
		inline := parent.add(name, line, table)
		for fields := value.Children(); fields.Next(); {
			b.assign(inline, fields.Node())
		}
	case unstable.Array:
		elements := value.Children()
		for elements.Next() && elements.Node().Kind == unstable.InlineTable {
			b.addValue(parent, name, line, elements.Node())
			if elements.IsLast() {
				return
			}
		}
		parent.add(name, line, list)
	case unstable.Integer:
		n, _ := strconv.ParseInt(string(value.Data), 0, 64) // Go spells integers as TOML does
		parent.add(name, line, scalar).text = strconv.FormatInt(n, 10)
	default:
		parent.add(name, line, scalar).text = string(value.Data)
	}
}

func (it *item) add(name string, line int, s shape) *item {
	child := &item{name: name, line: line, shape: s}
	it.children = append(it.children, child)
	return child
}

// open finds the last table of a name, or adds the first.
func (it *item) open(name string, line int) *item {
	for _, child := range slices.Backward(it.children) {
		if child.name == name && child.shape == table {
			return child
		}
	}
	return it.add(name, line, table)
}
