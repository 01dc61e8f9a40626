// Package child starts the programs that the benchmark and the soak measure, and reads what they use.
package child

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// Build builds svcbproxy into dir, as a release does, and returns its path.
func Build(dir string) (string, error) {
	binary := filepath.Join(dir, "svcbproxy")
	cmd := exec.Command("go", "build", "-trimpath", "-o", binary, "github.com/svcbproxy/svcbproxy/cmd/svcbproxy")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building svcbproxy: %w\n%s", err, output)
	}
	return binary, nil
}

// A Process is a program, with whatever it forks.
type Process struct {
	*exec.Cmd
	outputFile string
	exited     chan struct{}
}

// Start starts a program in a process group of its own, with its output in dir, and waits until it listens on address.
func Start(dir, address string, args ...string) (*Process, error) {
	output, err := os.CreateTemp(dir, "output")
	if err != nil {
		return nil, err
	}
	defer output.Close()
	p := &Process{Cmd: exec.Command(args[0], args[1:]...), outputFile: output.Name(), exited: make(chan struct{})}
	p.Dir = dir
	p.Stdout, p.Stderr = output, output
	p.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if err := p.Start(); err != nil {
		return nil, err
	}
	go func() {
		defer close(p.exited)
		_ = p.Wait() // callers learn of an exit from Alive, and its cause from Output
	}()
	if !p.awaitListener(address) {
		p.Stop()
		return nil, fmt.Errorf("%q did not listen on %s:\n%s", args, address, p.Output())
	}
	return p, nil
}

// awaitListener reports whether address accepts a connection before the program exits or takes too long.
func (p *Process) awaitListener(address string) bool {
	const timeout, pollInterval = 20 * time.Second, 20 * time.Millisecond
	deadline := time.Now().Add(timeout)
	for p.Alive() && time.Now().Before(deadline) {
		conn, err := net.Dial("tcp", address)
		if err == nil {
			conn.Close()
			return true
		}
		time.Sleep(pollInterval)
	}
	return false
}

// Alive reports whether the program still runs.
func (p *Process) Alive() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Output returns what the program has printed.
func (p *Process) Output() string {
	text, _ := os.ReadFile(p.outputFile)
	return string(text)
}

// Stop kills the process group.
func (p *Process) Stop() {
	_ = syscall.Kill(-p.Process.Pid, syscall.SIGKILL)
	<-p.exited
}

// Usage is what a process group holds.
type Usage struct {
	KiB         int // proportional set size, so that pages shared by forks count once
	Descriptors int
}

// MiB returns the memory in mebibytes.
func (u Usage) MiB() float64 { return float64(u.KiB) / 1024 }

// Usage adds up the process group.
func (p *Process) Usage() (u Usage) {
	procDirs, _ := filepath.Glob("/proc/[0-9]*")
	for _, dir := range procDirs {
		pid, _ := strconv.Atoi(filepath.Base(dir))
		group, err := syscall.Getpgid(pid)
		if err != nil || group != p.Process.Pid {
			continue
		}
		descriptors, _ := os.ReadDir(dir + "/fd")
		u.Descriptors += len(descriptors)
		u.KiB += proportionalSetSize(dir)
	}
	return u
}

// proportionalSetSize returns the KiB of the process in procDir, or zero if it has exited.
func proportionalSetSize(procDir string) int {
	rollup, _ := os.ReadFile(procDir + "/smaps_rollup")
	_, rest, ok := strings.Cut(string(rollup), "\nPss:")
	if !ok {
		return 0
	}
	size, _ := strconv.Atoi(strings.Fields(rest)[0])
	return size
}
