package svcbresolve_test

import (
	"context"
	"fmt"
	"log"

	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func Example() {
	// The zero Config uses the system's DNS. This one uses only its own records, so that it runs anywhere.
	resolver, err := svcbresolve.New(svcbresolve.Config{Servers: []string{"off"}, Records: `
		shop.test      HTTPS 0 cdn.test
		shop.test      A     127.0.0.1
		cdn.test       HTTPS 1 edge.cdn.test alpn=h3,h2 port=8443
		cdn.test       HTTPS 2 .
		cdn.test       A     127.0.0.3
		edge.cdn.test  A     127.0.0.2`})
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
