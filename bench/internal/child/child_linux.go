// Package child starts the programs that the benchmark and the soak measure, and reads what they use.
package child

import (
	"bytes"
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
	output string
	exited chan struct{}
}

// Start starts a program in a process group of its own, with its output in dir, and waits until it listens on address.
func Start(dir, address string, args ...string) (*Process, error) {
	output, err := os.CreateTemp(dir, "output")
	if err != nil {
		return nil, err
	}
	defer output.Close()
	p := &Process{Cmd: exec.Command(args[0], args[1:]...), output: output.Name(), exited: make(chan struct{})}
	p.Dir, p.Stdout, p.Stderr = dir, output, output
	p.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if err := p.Start(); err != nil {
		return nil, err
	}
	go func() {
		defer close(p.exited)
		_ = p.Wait() // Alive and Output tell the rest
	}()
	for start := time.Now(); p.Alive() && time.Since(start) < 20*time.Second; time.Sleep(20 * time.Millisecond) {
		if conn, err := net.Dial("tcp", address); err == nil {
			return p, conn.Close()
		}
	}
	p.Stop()
	return nil, fmt.Errorf("%q did not listen on %s:\n%s", args, address, p.Output())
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
	text, _ := os.ReadFile(p.output)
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

// Usage adds up the process group.
func (p *Process) Usage() (u Usage) {
	dirs, _ := filepath.Glob("/proc/[0-9]*")
	for _, dir := range dirs {
		pid, _ := strconv.Atoi(filepath.Base(dir))
		if group, err := syscall.Getpgid(pid); err != nil || group != p.Process.Pid {
			continue
		}
		descriptors, _ := os.ReadDir(dir + "/fd")
		u.Descriptors += len(descriptors)
		rollup, _ := os.ReadFile(dir + "/smaps_rollup")
		if _, rest, ok := bytes.Cut(rollup, []byte("\nPss:")); ok {
			size, _ := strconv.Atoi(strings.Fields(string(rest))[0])
			u.KiB += size
		}
	}
	return u
}
