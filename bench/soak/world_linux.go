package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
)

// A world is DNS and origins that can be told to misbehave.
type world struct {
	*lab.Lab
	plain, secure *lab.Origin
	echo          uint16
	mood          atomic.Int32
	wrong         atomic.Pointer[error] // the first wrong byte that anyone saw
}

// The moods of the origins.
const (
	healthy = iota
	resetting
	stalling
)

func newWorld() (*world, error) {
	l, err := lab.New()
	if err != nil {
		return nil, err
	}
	w := &world{Lab: l}
	w.plain = &lab.Origin{Plain: true, Handler: w}
	w.secure = &lab.Origin{Protocols: []string{"h3", "h2", "http/1.1"}, Handler: w}
	echo, err := l.ServeTCP("127.0.0.1:0", w.serveEcho)
	w.echo = echo.Port()
	key, keyErr := w.secure.RotateECH()
	if err := errors.Join(err, keyErr, l.Start(w.plain), l.Start(w.secure)); err != nil {
		return nil, err
	}
	return w, l.DNS.SetZone(fmt.Sprintf(`
		a.test       1 A     127.0.0.1
		*.fresh.test 1 A     127.0.0.1
		h2.test      1 HTTPS 1 a.test alpn=h2 port=%d ech=%s
		h3.test      1 HTTPS 1 a.test alpn=h3 no-default-alpn port=%[1]d
		*.many.test    HTTPS 1 . alpn=h2,h3
		*.many.test    A     127.0.0.1`, w.secure.Port, key))
}

// content is the bytes that a seed stands for, so that each end can check every one by itself.
func content(seed uint64) []byte {
	var key [32]byte
	copy(key[:], strconv.FormatUint(seed, 16))
	source := rand.NewChaCha8(key)
	data := make([]byte, 1+source.Uint64()%(1<<(4+source.Uint64()%17))) // up to 1 MiB, mostly small
	source.Read(data)
	return data
}

// verify reads a body. It may break off, but what arrives must be right, and a clean end must be the real end.
func (w *world) verify(what string, body io.Reader, want []byte) error {
	got, err := io.ReadAll(body)
	if !bytes.HasPrefix(want, got) || err == nil && len(got) != len(want) {
		err = fmt.Errorf("%s: wrong content, %d bytes of %d, ending with error %w", what, len(got), len(want), err)
		w.wrong.CompareAndSwap(nil, &err)
	}
	return err
}

// ServeHTTP checks the content of the seed in the path, and answers with that of the next, in a body of unknown length.
func (w *world) ServeHTTP(out http.ResponseWriter, r *http.Request) {
	seed, _ := strconv.ParseUint(r.URL.Path[1:], 10, 64)
	if w.verify("upload over "+r.Proto, r.Body, content(seed)) != nil {
		panic(http.ErrAbortHandler)
	}
	data := content(seed + 1)
	out.Write(data[:len(data)/2])
	http.NewResponseController(out).Flush()
	switch w.mood.Load() {
	case stalling:
		<-r.Context().Done()
		fallthrough
	case resetting:
		panic(http.ErrAbortHandler)
	}
	out.Write(data[len(data)/2:])
}

func (w *world) serveEcho(conn *net.TCPConn) {
	conn.SetLinger(0) // until the echo is whole
	switch w.mood.Load() {
	case stalling:
		for w.mood.Load() == stalling {
			time.Sleep(100 * time.Millisecond)
		}
	case healthy:
		if _, err := io.Copy(struct{ io.Writer }{conn}, struct{ io.Reader }{conn}); err == nil {
			conn.SetLinger(-1)
		}
	}
}

func freeAddress() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}
