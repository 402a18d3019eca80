package codec

import (
	"errors"
	"reflect"
	"testing"
)

type sample struct {
	small uint8
	size  int64
	flag  bool
	sums  []uint32
	data  []byte
}

func (s *sample) walk(c *Codec) {
	Uint(c, &s.small)
	Uint(c, &s.size)
	c.Bool(&s.flag)
	for i := range List(c, &s.sums, 4) {
		c.Uint32(&s.sums[i])
	}
	c.Bytes(&s.data)
}

func decode(data []byte) (s sample, err error) {
	c := Decoder(data)
	s.walk(&c)
	return s, c.Finish()
}

var layout = []byte{5, 0xac, 2, 1, 1, 4, 3, 2, 1, 2, 'h', 'i'}

func TestLayout(t *testing.T) {
	want := sample{5, 300, true, []uint32{0x01020304}, []byte("hi")}
	if got, err := decode(layout); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func TestValuesOutOfRangeAreRefused(t *testing.T) {
	for name, data := range map[string][]byte{
		"byte overflow": {0x80, 2, 0, 0, 0, 0},
		"negative":      {0, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1, 0, 0, 0},
		"flag":          {0, 0, 2, 0, 0},
		"long list":     append([]byte{0, 0, 0, 5}, make([]byte, 21)...),
		"long string":   {0, 0, 0, 0, 0xff, 0xff, 0xff, 0x7f},
	} {
		if _, err := decode(data); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func FuzzDecoder(f *testing.F) {
	f.Add(layout)
	f.Fuzz(func(t *testing.T, data []byte) {
		s, err := decode(data)
		if err != nil {
			return
		}
		c := Encoder(nil)
		s.walk(&c)
		if again, err := decode(c.Encoded()); err != nil || !reflect.DeepEqual(again, s) {
			t.Fatalf("%+v came back as %+v, %v", s, again, err)
		}
	})
}
