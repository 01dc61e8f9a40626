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

// origins are DNS and the servers behind the proxy. They check what they receive, and can be told to misbehave.
type origins struct {
	*lab.Lab
	plain, secure *lab.Origin
	echoPort      uint16
	mode          atomic.Int32
	corruption    atomic.Pointer[error] // the first wrong byte that a client or an origin saw
}

// The modes of the origins.
const (
	healthy   = iota
	resetting // they abort each response
	stalling  // they stop sending, and keep the connection open
)

// Arguments of SetLinger.
const (
	resetOnClose = 0
	finOnClose   = -1
)

func startOrigins() (*origins, error) {
	l, err := lab.New()
	if err != nil {
		return nil, err
	}
	o := &origins{Lab: l}
	o.plain = &lab.Origin{Plain: true, Handler: o}
	o.secure = &lab.Origin{Protocols: []string{"h3", "h2", "http/1.1"}, Handler: o}
	echo, echoErr := l.ServeTCP("127.0.0.1:0", o.serveEcho)
	key, keyErr := o.secure.RotateECH()
	if err := errors.Join(echoErr, keyErr, l.Start(o.plain), l.Start(o.secure)); err != nil {
		return nil, err
	}
	o.echoPort = echo.Port()
	return o, l.DNS.SetZone(fmt.Sprintf(`
		a.test       1 A     127.0.0.1
		*.fresh.test 1 A     127.0.0.1
		h2.test      1 HTTPS 1 a.test alpn=h2 port=%d ech=%s
		h3.test      1 HTTPS 1 a.test alpn=h3 no-default-alpn port=%[1]d
		*.many.test    HTTPS 1 . alpn=h2,h3
		*.many.test    A     127.0.0.1`, o.secure.Port, key))
}

// payload generates the same bytes for the same seed, so that each end can check all that it receives.
func payload(seed uint64) []byte {
	var key [32]byte
	copy(key[:], strconv.FormatUint(seed, 16))
	source := rand.NewChaCha8(key)
	random := source.Uint64()
	maxSize := uint64(16) << (source.Uint64() % 17) // up to 1 MiB, mostly small
	data := make([]byte, 1+random%maxSize)
	source.Read(data)
	return data
}

// verify reads a body. It may break off, but what arrives must be right, and a clean end must be the real end.
func (o *origins) verify(what string, body io.Reader, want []byte) error {
	got, err := io.ReadAll(body)
	silentlyTruncated := err == nil && len(got) < len(want)
	if !bytes.HasPrefix(want, got) || silentlyTruncated {
		err = fmt.Errorf("%s: wrong content, %d bytes of %d, ending with error %w", what, len(got), len(want), err)
		o.corruption.CompareAndSwap(nil, &err)
	}
	return err
}

// ServeHTTP checks the upload against the seed in the path. It answers with the payload of the next seed, in a body
// of unknown length.
func (o *origins) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	seed, _ := strconv.ParseUint(r.URL.Path[1:], 10, 64)
	if err := o.verify("upload over "+r.Proto, r.Body, payload(seed)); err != nil {
		panic(http.ErrAbortHandler)
	}
	data := payload(seed + 1)
	w.Write(data[:len(data)/2])
	http.NewResponseController(w).Flush()
	switch o.mode.Load() {
	case stalling:
		<-r.Context().Done()
		panic(http.ErrAbortHandler)
	case resetting:
		panic(http.ErrAbortHandler)
	}
	w.Write(data[len(data)/2:])
}

// serveEcho sends back what it reads. When the origins are not healthy it resets the connection, at once or after the stall.
func (o *origins) serveEcho(conn *net.TCPConn) {
	conn.SetLinger(resetOnClose) // unless the echo completes
	switch o.mode.Load() {
	case stalling:
		for o.mode.Load() == stalling {
			time.Sleep(100 * time.Millisecond)
		}
	case healthy:
		// The wrappers keep io.Copy from using splice.
		_, err := io.Copy(struct{ io.Writer }{conn}, struct{ io.Reader }{conn})
		if err == nil {
			conn.SetLinger(finOnClose)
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
