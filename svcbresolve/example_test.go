package svcbresolve_test

import (
	"context"
	"fmt"
	"log"

	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func Example() {
	// The zero Config uses the system's DNS. This one uses a file only, so that it runs anywhere.
	resolver, err := svcbresolve.New(svcbresolve.Config{Servers: []string{"off"}, RecordsFile: "testdata/example.zone"})
	if err != nil {
		log.Fatal(err)
	}
	defer resolver.Close()

	result, err := resolver.Resolve(context.Background(), svcbresolve.Origin{Scheme: "http", Host: "shop.test", Port: 80})
	if err != nil {
		fmt.Println(err)
		return
	}
	fmt.Println("fetch", result.Origin)
	for _, e := range result.Wait(context.Background()).Endpoints {
		fmt.Println(e.Kind, e.Target, e.Port, e.ALPN, e.Addrs)
	}
	// Output:
	// fetch https://shop.test
	// service edge.cdn.test 8443 [h3 h2 http/1.1] [127.0.0.2]
	// service cdn.test 443 [http/1.1] [127.0.0.3]
	// alias cdn.test 443 [] [127.0.0.3]
	// origin shop.test 443 [] [127.0.0.1]
}
