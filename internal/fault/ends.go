package fault

// Why the proxy itself ends a connection or a request.
var (
	ErrIdle       = Idle.Errorf("idle for too long")
	ErrShutdown   = Shutdown.Errorf("the proxy is shutting down")
	ErrClientGone = ClientGone.Errorf("the client left")
)
