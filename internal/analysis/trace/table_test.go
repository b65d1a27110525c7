package trace

import (
	"slices"
	"strings"
	"testing"
	"time"
)

const ms = time.Millisecond

// pair is what most fixtures hold.
var pair = []Request{
	{Offset: 1 << 20, Length: 4096, Op: Read},
	{Time: 1500 * ms, Offset: 8192, Length: 512, Op: Write},
}

func withService(requests []Request, services ...time.Duration) []Request {
	requests = slices.Clone(requests)
	for i, service := range services {
		requests[i].Service = service
	}
	return requests
}

func mustRead(t *testing.T, text string, options Options) ([]Request, Info) {
	t.Helper()
	reader, err := readFrom(strings.NewReader(text), options)
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	return slices.Collect(reader.All()), reader.Info()
}

func expect(t *testing.T, got, want []Request) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("got  %+v\nwant %+v", got, want)
	}
}

const (
	msrPair   = "128166481075232275,web,0,Read,1048576,4096,20000\n128166481090232275,web,0,Write,8192,512,30000\n"
	tablePair = "time_s,op,offset,size\n0,R,1048576,4096\n1.5,W,8192,512\n"
)

var formatCases = []struct {
	name, format, text string
	options            Options
	want               []Request // pair if nil
}{
	{name: "MSR", format: "MSR", text: msrPair, want: withService(pair, 2*ms, 3*ms)},
	{name: "MSR under its header", format: "MSR", want: withService(pair, 2*ms, 3*ms),
		text: "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n" + msrPair},
	{name: "MSR through a spreadsheet", format: "MSR", want: withService(pair, 2*ms, 3*ms),
		text: "Trace of web;;;;;;\r\n;;;;;;\r\n" + `="128166481075232275";web;0;READ;1.048.576;4.096;20.000` + "\r\n128166481090232275;WEB;0;write;8.192;512;30.000;\r\n"},
	{name: "blkreplay", format: "blkreplay",
		text: "A notice, of 2012\n####\nstart ; sector; length ; op ;  replay_delay=0 ; replay_duration=0\n  7.0 ;  2048 ;  8 ;RA ; 0.0 ; 0.0\n  8.5 ; 16 ; 1 ; W ; 0.0 ; 0.0\n"},
	{name: "blkreplay without header", format: "blkreplay", text: "7.0;2048;8;R;0.0;0.0\n8.5;16;1;W;0.0;0.0\n"},
	{name: "SPC", format: "SPC", text: "3,2048,4096,r,0.000000\n3,16,512,w,1.500000,extra"},
	{name: "SPC with semicolons", format: "SPC", text: "3;2048;4096;r;0,000000\n3;16;512;w;1,500000\n"},
	{name: "DiskSim", format: "DiskSim", want: withService(pair, 2*ms, 3*ms),
		text: "R Hit  2048   8   2000.00000  1498000.00000\nW Hit  16   1   3000.00000  5.00000\n"},
	{name: "fio 3", format: "fio iolog",
		text: "fio version 3 iolog\n1 /my disk add\n2 /my disk open\n10 /my disk read 1048576 4096\n20 /my disk trim 0 4096\n1500010 /my disk write 8192 512\n1500020 /my disk close\n"},
	{name: "fio 2", format: "fio iolog",
		text: "fio version 2 iolog\n/dev/sda add\n/dev/sda read 1048576 4096\n/dev/sda wait 1500000 0\n/dev/sda sync 0 0\n/dev/sda write 8192 512\n"},
	{name: "table", text: tablePair},
	{name: "only CRs", text: strings.ReplaceAll(tablePair, "\n", "\r")},
	{name: "tabs, title and empty rows", text: "Export of 3 May\n\n" + strings.ReplaceAll(tablePair+",,,\n", ",", "\t")},
	{name: "aligned with spaces", text: "# TIME(ms)  RW  LBA  Sectors\n 100  r  2048  8\n1600\tw    16  1\n"},
	{name: "quotes and other columns", text: `"Comment","Size (KiB)","Offset [bytes]","I/O type","Time (µs)"` + "\n" +
		`"a, ""b""",4,"1,048,576",read,0` + "\n" + `,0.5,0x2000,write,1.5e6` + "\n"},
	{name: "decimal commas", text: "time;op;offset;size\n0;R;1 048 576;4096\n1,5;W;8192;512\n"},
	{name: "thousands and decimals", text: "time_ms;op;offset;size\n1 000,000;R;1048576;4096\n2 500,000;W;8192;512\n"},
	{name: "one disk in two spellings", text: "dev,time_s,op,offset,size\ncaf\u00e9,0,R,1048576,4096\nCafe\u0301,1.5,W,8192,512\n"},
	{name: "SPC as wide as MSR", format: "SPC", text: "3,2048,4096,r,0.0,1,2\n3,16,512,w,1.5,1,2\n"},
	{name: "date and time apart", text: "date,time,op,offset,size\n2024-01-01,10:00:00,R,1048576,4096\n2024-01-03,10:00:00,W,8192,512\n",
		want: []Request{pair[0], {Time: 48 * time.Hour, Offset: 8192, Length: 512, Op: Write}}},
	{name: "dates", text: "timestamp|operation|offset|length\n2024-02-29T23:59:59Z|Read|1048576|4096\n2024-03-01T01:00:00.5+01:00|Write|8192|512\n"},
	{name: "times of day across midnight", text: "time,op,offset,size\n23:59:59,R,1048576,4096\n00:00:00.5,W,8192,512\n"},
	{name: "microseconds since 1970", text: "device_id,opcode,offset,length,timestamp\n0,R,1048576,4096,1577808000000000\n0,W,8192,512,1577808001500000\n"},
	{name: "sizes in sectors like the offsets", text: "time,rw,sector,len\n0.0,R,2048,8\n1.5,WS,16,1\n"},
	{name: "a flag for writes", text: "seconds,is_write,offset,bytes\n0,False,1048576,4096\n1.5,True,8192,512\n"},
	{name: "two files joined", text: "time_s,op,offset,size\n1.5,W,8192,512\n\ufefftime_s,op,offset,size\n0,R,1048576,4096\n"},
	{name: "flushes and discards", text: tablePair + "2,flush,,\n3,DS,0,1099511627776\n4,W,0,0\n"},
	{name: "columns by name", text: "a,b,c,d\n0,in,256,8\n1500,out,2,1\n", options: Options{
		Columns: map[string]string{"time": "A", "op": "b", "offset": "c", "size": "4"}, Ops: []string{"in", "out"},
		TimeUnit: ms, OffsetUnit: 4096, SizeUnit: 512,
	}},
	{name: "columns by number", text: "0.0 0 2048 8 1\n1500.0 0 16 1 0\n", options: Options{
		Columns: map[string]string{"time": "1", "op": "5", "offset": "3", "size": "4"}, Ops: []string{"1", "0"},
		TimeUnit: ms, OffsetUnit: 512, SizeUnit: 512,
	}},
}

func TestFormats(t *testing.T) {
	for _, c := range formatCases {
		t.Run(c.name, func(t *testing.T) {
			got, info := mustRead(t, c.text, c.options)
			if c.want == nil {
				c.want = pair
			}
			expect(t, got, c.want)
			if c.format != "" && info.Format != c.format {
				t.Errorf("taken for %s", info.Format)
			}
		})
	}
}

func TestBadInputNamesItsCause(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{"", "is empty"},
		{"\r\n \n", "is empty"},
		{"PK\x03\x04rest", "workbook"},
		{"\x1f\x8b\x08", "cut short"},
		{"\x7fELF\x02\x01\x01\x00\x00", "binary data"},
		{"hello\n", `line 1: "hello" is in no known format`},
		{"time,op,offset,size\n", "no rows"},
		{"time,op,where,size\n0,R,0,512\n", "line 1: the header \"time,op,where,size\" names no column for the offset"},
		{"time,ts,op,offset,size\n0,0,R,0,512\n", "could be the time"},
		{"time,op,offset,size\n10,R,0,512\n", "line 2: the unit of the time \"10\" cannot be told"},
		{"time_s,op,offset,size\n0,R,17,8\n", "line 2: the unit of the offset \"17\" cannot be told"},
		{"time_s,op,block,size\n0,R,512,512\n", "--offset-unit"},
		{"time_s;op;offset;size\n1,500;R;0;512\n", "line 2: the time \"1,500\" could hold decimals or thousands"},
		{"time,op,offset,size\n01/02/2024 10:00:00,R,0,512\n", "line 2: the date in \"01/02/2024 10:00:00\" could have the day or the month first"},
		{"time,op,offset,size\n45355.416667,R,0,512\n", "line 2: the time \"45355.416667\" could be a spreadsheet's date"},
		{"#DIV/0!,web,0,Read,0,512,1\n" + msrPair, "line 1: the time"},
		{"8,0 0 1 0.1 7 Q R 8 + 8 [a]\n8,0 x 0 2 0.2 7 Q R 16 + 8 [a]\n", "line 2: the event is not in blkparse's default format"},
		{"8,0 0 1 0.1 7 Q R 8 + 8 [a]\n> 8,0 0 2 0.2 7 Q R 16 + 8 [a]\n", "line 2:"},
		{"a,b,c,d,e\n0,8,512,r,0.5\n", "line 1: the header"},
		{"time_s,op,offset,size\n0,1,0,512\n", "--ops"},
		{tablePair + "\n2,R,1,024,512\n", "line 5: \"2,R,1,024,512\" has 5 columns, not 4"},
		{tablePair + "2,R,1024\n", "line 4: \"2,R,1024\" has 3 columns"},
		{tablePair + "2,R,,512\n", "line 4: the offset in column 3 is empty"},
		{tablePair + "2,R,-512,512\n", "line 4: the offset \"-512\" in column 3 is negative"},
		{tablePair + "2,R,0,512.5\n", "line 4: the size \"512.5\" in column 4 is not a whole number"},
		{tablePair + "2,R,0,2147483648\n", "line 4: a request of 2.0 GiB is past the limit"},
		{tablePair + "2,R,2251799813685248,512\n", "line 4: an offset of 2.0 PiB is past the limit"},
		{tablePair + "2,R,99999999999999999999,512\n", "is too large"},
		{tablePair + "400000000,R,0,512\n", "line 4: the times span more than 10 years"},
		{tablePair + strings.Repeat("x", maxLine+1), "line 4 is longer than 64 KiB"},
		{"1.28166E+17,web,0,Read,0,512,1\n", "line 1: the time \"1.28166E+17\" in column 1 has lost digits"},
		{"128166481075232275,web,0,Raed,0,512,1\n" + msrPair, "line 1: the op \"Raed\""},
		{"fio version 3 iolog\n1 /dev/sda read 0\n", "line 2:"},
		{"8,0 0 1 0.1 7 Q R 8 + 8 [a]\n8,0 0 2 0.2 7 Q R 16\n", "line 2: the event is cut short"},
	} {
		if _, err := readFrom(strings.NewReader(c.text), Options{}); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.60q: got %v, want %q", c.text, err, c.want)
		}
	}
}

func TestDisksLieApartOrAreChosen(t *testing.T) {
	const text = "10,0,512,r,0.5\n2,0,512,w,1.5\n10,8,512,r,2.5\n"
	got, info := mustRead(t, text, Options{})
	expect(t, got, []Request{
		{Offset: 1 << 30, Length: 512}, {Time: time.Second, Length: 512, Op: Write}, {Time: 2 * time.Second, Offset: 1<<30 + 4096, Length: 512},
	})
	if info.Size != 1<<30+4608 || len(info.Notes) != 1 {
		t.Errorf("got %+v", info)
	}
	got, _ = mustRead(t, text, Options{Disk: "2"})
	expect(t, got, []Request{{Length: 512, Op: Write}})
	if _, err := readFrom(strings.NewReader(text), Options{Disk: "7"}); err == nil || !strings.Contains(err.Error(), `names "10", "2"`) {
		t.Errorf("got %v", err)
	}
}

func FuzzReader(f *testing.F) {
	for _, c := range formatCases {
		f.Add([]byte(c.text))
	}
	f.Add([]byte(blkparseText("QGIDC")))
	f.Add(blktraceFile(0, 1))
	for _, c := range captureCases {
		f.Add([]byte(c.text))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		reader, err := readFrom(strings.NewReader(string(input)), Options{})
		if err != nil {
			return
		}
		defer reader.Close()
		info := reader.Info()
		var count int64
		var last time.Duration
		for r := range reader.All() {
			if r.Time < last || r.Offset < 0 || r.Length <= 0 || r.Length > MaxLength || r.Offset+r.Length > info.Size || r.Service < 0 {
				t.Fatalf("%+v after %v, in %+v", r, last, info)
			}
			count, last = count+1, r.Time
		}
		if count != info.Requests || last != info.Duration || last > MaxDuration || reader.Err() != nil {
			t.Fatalf("%d requests to %v, error %v, in %+v", count, last, reader.Err(), info)
		}
	})
}
