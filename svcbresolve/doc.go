// Package svcbresolve runs the client procedure of RFC 9460: it turns an origin into the endpoints to try, in order,
// and says why each record was used or skipped.
//
// A [Resolver] follows aliases, orders service records, finds their addresses, and caches all of it. It opens no
// connection to an endpoint. Whoever does must send the origin's name, never the target's, in SNI and Host, and check
// the certificate against it (§9.4).
//
// Section numbers refer to RFC 9460.
package svcbresolve
