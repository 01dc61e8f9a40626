package proxy

import (
	"context"
	"time"
)

// Shutdown drains the server. It fails /readyz at once, goes on accepting for Config.DrainDelay so that a load balancer
// can notice, and then waits for open tunnels and requests. When ctx ends it cuts them, and returns ctx's error.
//
// A Server that starts meanwhile is given the ports that it needs. With a UDP port go the HTTP/3 connections on it.
func (s *Server) Shutdown(ctx context.Context) error {
	if ctx.Err() == nil {
		withdraw := s.listeners.offer()
		defer withdraw()
	}
	s.reloader.Stop()
	s.handler.DisableKeepAlives() // first, so that it holds for whoever has seen /readyz fail
	s.draining.Store(true)
	select {
	case <-time.After(s.current.Load().cfg.DrainDelay):
	case <-ctx.Done():
	}
	s.listeners.stopAccepting()
	s.handler.Drain()

	stopAbort := context.AfterFunc(ctx, func() {
		s.shared.relay.Close() // first, or a tunnel would blame its client for the end of the connection that carries it
		s.handler.Abort()
	})
	s.accepting.Wait()
	s.handler.Wait()
	drained := stopAbort()
	s.stopOnce.Do(s.release)
	if !drained {
		return ctx.Err()
	}
	return nil
}

// Close stops the server at once.
func (s *Server) Close() {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	_ = s.Shutdown(ctx) // which can only report that it did not wait
}

// release frees all that the server holds, once it has no connections. It also undoes a Start that failed half-way.
func (s *Server) release() {
	close(s.stopped)
	s.listeners.close()
	s.reloader.Close()
	s.retiring.Wait()
	if g := s.current.Load(); g != nil {
		g.outbound.Close()
	}
	s.shared.network.Close()
	s.log.Close()
}
