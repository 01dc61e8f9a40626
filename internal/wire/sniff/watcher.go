package sniff

import "bytes"

// A HelloWatcher finds the server name in a stream that someone else reads. The zero value is ready.
type HelloWatcher struct {
	stream []byte
	hello  helloAssembler
}

// Feed takes the stream's next bytes, and does not keep data. Once it is done, it must not be called again. The name is
// normalised, and empty if the stream does not start with a ClientHello that has a valid one.
func (w *HelloWatcher) Feed(data []byte) (serverName string, done bool) {
	isFirst := w.stream == nil
	if isFirst {
		w.stream = data // most hellos come whole, and need no copy
	} else {
		w.stream = append(w.stream, data...)
	}
	first, decided := w.hello.feed(w.stream)
	if decided || len(w.stream) >= maxHello {
		return first.Host, true
	}
	if isFirst {
		w.stream = bytes.Clone(data)
	}
	return "", false
}
