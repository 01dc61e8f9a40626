package connect

import (
	"net"
	"net/http"

	"github.com/quic-go/quic-go/http3"
)

// AcceptStream tells an HTTP/2 or HTTP/3 client that its tunnel is open, and returns the stream as a connection. It
// returns the connection even with an error, and the handler must close it before it returns.
//
// The connection has CloseWrite, and SetLinger(0) makes its Close a reset, as with TCP. net/http cannot end one half
// of an HTTP/2 stream, so there the client sees the end only after Close. To bring that about, a Read after CloseWrite
// fails once the client has been silent for half a second, or for five seconds if it has sent anything since.
func AcceptStream(w http.ResponseWriter, r *http.Request, status Status) (net.Conn, error) {
	w.Header().Set("Proxy-Status", status.String())
	err := sendOK(w)
	addrs := addrPair{local: streamAddr(r.Host), remote: streamAddr(r.RemoteAddr)}
	if streamer, ok := w.(http3.HTTPStreamer); ok {
		return &http3Conn{Stream: streamer.HTTPStream(), addrPair: addrs}, err
	}
	return newHTTP2Conn(w, r, addrs), err
}

// sendOK sends the head of a 200 response at once, without the Date field that the server would add.
func sendOK(w http.ResponseWriter) error {
	w.Header()["Date"] = nil
	w.WriteHeader(http.StatusOK)
	return http.NewResponseController(w).Flush()
}

// addrPair gives a stream the address methods of net.Conn.
type addrPair struct{ local, remote net.Addr }

func (p addrPair) LocalAddr() net.Addr  { return p.local }
func (p addrPair) RemoteAddr() net.Addr { return p.remote }

type streamAddr string

func (streamAddr) Network() string  { return "stream" }
func (a streamAddr) String() string { return string(a) }
