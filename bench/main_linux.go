// Command bench runs svcbproxy beside other proxies, and prints a report in Markdown. docs/performance.md has the method.
//
// It needs root, because it runs in network and mount namespaces of its own: there every proxy finds the same DNS
// server in /etc/resolv.conf, origins have ports 80 and 443, and no packet can leave.
package main

import (
	"errors"
	"flag"
	"log"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"syscall"
	"time"

	"github.com/svcbproxy/svcbproxy/bench/internal/child"
)

// The proxy has one core to itself. The clients, the origins and DNS share another.
const (
	proxyCore = "0"
	loadCore  = "1"
)

type options struct {
	rounds   int
	duration time.Duration
	only     *regexp.Regexp
	dir      string // set only inside the namespaces; holds the binary and the configurations
	profile  string
}

func main() {
	log.SetFlags(0)
	var opts options
	flag.IntVar(&opts.rounds, "rounds", 5, "interleaved rounds, of which the median is reported")
	flag.DurationVar(&opts.duration, "time", 2*time.Second, "length of each measurement")
	flag.StringVar(&opts.profile, "profile", "", "write perf's profile of the proxy's core, in the last measurement, to this `file`")
	flag.StringVar(&opts.dir, "inside", "", "used by the benchmark itself")
	pattern := flag.String("only", "", "run only what matches this `regexp`, as \"WORKLOAD/PROXY\"")
	flag.Parse()
	only, err := regexp.Compile(*pattern)
	if err != nil {
		log.Fatal("bench: ", err)
	}
	opts.only = only
	if opts.dir == "" {
		err = enterNamespaces()
	} else {
		err = run(opts)
	}
	if err != nil {
		log.Fatal("bench: ", err)
	}
}

// enterNamespaces builds the proxy, and runs this program again, isolated and on the load's core.
func enterNamespaces() (err error) {
	if os.Geteuid() != 0 || runtime.NumCPU() < 2 {
		return errors.New("this needs root and two cores")
	}
	dir, err := os.MkdirTemp("", "svcbproxy-bench")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	self, err := os.Executable()
	if err != nil {
		return err
	}
	if _, err := child.Build(dir); err != nil {
		return err
	}
	if err := os.Chmod(dir, 0o755); err != nil { // for the proxies that do not run as root
		return err
	}
	args := append([]string{"-c", loadCore, self, "-inside", dir}, os.Args[1:]...)
	cmd := exec.Command("taskset", args...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.Env = append(os.Environ(), "PATH="+os.Getenv("PATH")+":/usr/sbin", "GOGC=400")
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS,
		Pdeathsig:    syscall.SIGKILL,
	}
	return cmd.Run()
}

// inNewNetworkNamespace reports whether every interface is down, as in a namespace that has not been set up.
func inNewNetworkNamespace() bool {
	interfaces, err := net.Interfaces()
	isUp := func(i net.Interface) bool { return i.Flags&net.FlagUp != 0 }
	return err == nil && !slices.ContainsFunc(interfaces, isUp)
}

// raiseDescriptorLimit raises the soft limit to the hard one, for this process and its children.
func raiseDescriptorLimit() error {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	limit.Cur = limit.Max
	return syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)
}

// prepareNamespaces gives every proxy the same conditions.
func prepareNamespaces(dir string) error {
	if !inNewNetworkNamespace() {
		return errors.New("not in a new network namespace: leave -inside out")
	}
	resolvConf := filepath.Join(dir, "resolv.conf")
	return errors.Join(
		raiseDescriptorLimit(),
		exec.Command("ip", "link", "set", "lo", "up").Run(),
		os.WriteFile(resolvConf, []byte("nameserver 127.0.0.1\n"), 0o644),
		syscall.Mount(resolvConf, "/etc/resolv.conf", "", syscall.MS_BIND, ""),
		syscall.Mount("tmpfs", "/dev/shm", "tmpfs", 0, ""), // where a killed Squid leaves its segments
		// With one client address, a search for a port that is not in TIME_WAIT would come to dominate every figure.
		os.WriteFile("/proc/sys/net/ipv4/tcp_max_tw_buckets", []byte("0"), 0o644),
		os.WriteFile("/proc/sys/net/ipv4/ip_local_port_range", []byte("10000 65000"), 0o644),
	)
}

func run(opts options) error {
	if err := prepareNamespaces(opts.dir); err != nil {
		return err
	}
	stop, err := startOrigins(opts.dir)
	if err != nil {
		return err
	}
	defer stop()
	rows := selectRows(opts.only)
	for round := range opts.rounds {
		log.Printf("round %d of %d", round+1, opts.rounds)
		for _, r := range rows {
			if err := r.measureRound(opts, round); err != nil {
				return err
			}
		}
	}
	report(os.Stdout, rows)
	return nil
}
