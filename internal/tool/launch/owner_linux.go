package launch

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strconv"

	"golang.org/x/sys/unix"
)

// canTellOwners tries the kernel on our own listener. Sandboxes such as gVisor do not answer.
func canTellOwners(listener netip.AddrPort) bool {
	_, err := socketOwner(listener, netip.AddrPortFrom(netip.IPv4Unspecified(), 0))
	return err == nil
}

// isOurs reports whether a connection comes from this user, from root, or from a user that the command has become.
func isOurs(client, server netip.AddrPort) bool {
	uid, err := socketOwner(client, server)
	return err == nil && (uid == os.Geteuid() || uid == 0 || hasDescendantOf(uid))
}

// diagSocket, diagRequest and diagReply are the structures of sock_diag(7), the last two with their netlink header.
type (
	diagSocket struct {
		LocalPort, RemotePort [2]byte
		Local, Remote         [16]byte
		Interface             uint32
		Cookie                uint64
	}
	diagRequest struct {
		Header                          unix.NlMsghdr
		Family, Protocol, Extensions, _ uint8
		States                          uint32
		Socket                          diagSocket
	}
	diagReply struct {
		Header                                    unix.NlMsghdr
		Family, State, Timer, Retransmits         uint8
		Socket                                    diagSocket
		Expires, ReadQueue, SendQueue, UID, Inode uint32
	}
)

var errNoOwner = errors.New("no process has that socket")

// socketOwner returns the user who opened the TCP socket with these IPv4 addresses.
func socketOwner(local, remote netip.AddrPort) (uid int, err error) {
	const noCookie = ^uint64(0)
	request := diagRequest{Family: unix.AF_INET, Protocol: unix.IPPROTO_TCP, Socket: diagSocket{Cookie: noCookie}}
	request.Header = unix.NlMsghdr{Len: uint32(binary.Size(request)), Type: unix.SOCK_DIAG_BY_FAMILY, Flags: unix.NLM_F_REQUEST}
	binary.BigEndian.PutUint16(request.Socket.LocalPort[:], local.Port())
	binary.BigEndian.PutUint16(request.Socket.RemotePort[:], remote.Port())
	copy(request.Socket.Local[:], local.Addr().AsSlice())
	copy(request.Socket.Remote[:], remote.Addr().AsSlice())

	reply, err := askKernel(request)
	if err != nil {
		return 0, err
	}
	// Where there is no such connection, the kernel gives a listener on that port. One that is closed claims to be root's.
	isThatSocket := reply.Header.Type == unix.SOCK_DIAG_BY_FAMILY && reply.Socket.RemotePort == request.Socket.RemotePort
	if !isThatSocket || reply.Inode == 0 {
		return 0, errNoOwner
	}
	return int(reply.UID), nil
}

func askKernel(request diagRequest) (reply diagReply, err error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return reply, err
	}
	defer unix.Close(fd)
	message, _ := binary.Append(nil, binary.NativeEndian, request) // its size is fixed
	if _, err := unix.Write(fd, message); err != nil {
		return reply, err
	}
	answer := make([]byte, binary.Size(reply))
	if _, err := unix.Read(fd, answer); err != nil { // the kernel has answered within the write
		return reply, err
	}
	_, err = binary.Decode(answer, binary.NativeEndian, &reply)
	return reply, err
}

// processStatus finds the id, the parent and the effective user in /proc/PID/status.
var processStatus = regexp.MustCompile(`(?ms)^Pid:\s(\d+)$.*^PPid:\s(\d+)$.*^Uid:\s\d+\s(\d+)`)

// hasDescendantOf reports whether a process below this one runs as the user, as apt's downloads and sudo -u do.
func hasDescendantOf(uid int) bool {
	files, _ := filepath.Glob("/proc/[0-9]*/status") // the pattern is valid
	parents := map[string]string{}
	var ofUser []string
	for _, file := range files {
		status, _ := os.ReadFile(file) // the process may have ended
		match := processStatus.FindStringSubmatch(string(status))
		if match == nil {
			continue
		}
		parents[match[1]] = match[2]
		if match[3] == strconv.Itoa(uid) {
			ofUser = append(ofUser, match[1])
		}
	}
	self := strconv.Itoa(os.Getpid())
	for _, pid := range ofUser {
		for pid != "" && pid != self {
			parent := parents[pid]
			delete(parents, pid) // each link is followed once, so ids that were reused meanwhile make no loop
			pid = parent
		}
		if pid == self {
			return true
		}
	}
	return false
}
