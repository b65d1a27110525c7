package contents

import "testing"

func TestIsHeader(t *testing.T) {
	for _, c := range []struct {
		name  string
		marks map[int]string
		want  bool
	}{
		{"blank", nil, false},
		{"LUKS", map[int]string{0: "LUKS\xba\xbe"}, true},
		{"DOS", map[int]string{510: "\x55\xaa"}, true},
		{"GPT", map[int]string{512: "EFI PART"}, true},
		{"GPT with large sectors", map[int]string{4096: "EFI PART"}, true},
		{"FAT32", map[int]string{82: "FAT32", 510: "\x55\xaa"}, false},
		{"NTFS", map[int]string{3: "NTFS    ", 510: "\x55\xaa"}, false},
		{"XFS", map[int]string{0: "XFSB"}, false},
	} {
		head := make([]byte, HeaderSize)
		for offset, mark := range c.marks {
			copy(head[offset:], mark)
		}
		if IsHeader(head) != c.want {
			t.Errorf("%s: want %v", c.name, c.want)
		}
	}
}

func FuzzIsHeader(f *testing.F) {
	f.Add([]byte("LUKS\xba"))
	f.Fuzz(func(t *testing.T, head []byte) {
		if len(head) > HeaderSize && IsHeader(head) != IsHeader(head[:HeaderSize]) {
			t.Error("it looked past HeaderSize")
		}
	})
}
