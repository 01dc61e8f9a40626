package fault

// A Party is who ended a tunnel or a UDP flow.
type Party uint8

// The parties. With a parent proxy, the server is whatever lies that way.
const (
	Nobody Party = iota
	Client
	Server
	Proxy
)

// String returns the party's name in the log, which is empty for Nobody.
func (p Party) String() string {
	return [...]string{Nobody: "", Client: "client", Server: "server", Proxy: "proxy"}[p]
}

// Party returns who ends a tunnel with a failure of this kind.
func (k *Kind) Party() Party {
	switch k {
	case ClientGone, ClientTLS:
		return Client
	case NoRoute, Refused, Timeout, Certificate, TLS, Parent, Terminated, BadResponse:
		return Server
	}
	return Proxy
}

// Why the proxy itself ends a connection or a request.
var (
	ErrIdle       = Idle.Errorf("idle for too long")
	ErrShutdown   = Shutdown.Errorf("the proxy is shutting down")
	ErrClientGone = ClientGone.Errorf("the client left")
)

// ErrNotASite is for a request that takes the proxy's port for a web server's.
var ErrNotASite = BadRequest.Errorf("this port is a proxy, not a web site: give it to your client as its proxy, or use /proxy.pac")

// FromClient classifies an error of the client's connection. From would take a reset or an EOF for the server's.
func FromClient(err error, fallback *Kind) *Error {
	failure := From(err, fallback)
	if failure != nil && failure.Kind == Terminated {
		failure.Kind = ClientGone
	}
	return failure
}

// OfClientHandshake returns the kind of a failed TLS handshake with a client. Browsers leave in the middle of one whenever
// they no longer need the connection.
func OfClientHandshake(err error) *Kind {
	if FromClient(err, ClientTLS).Kind == ClientGone {
		return ClientGone
	}
	return ClientTLS
}
