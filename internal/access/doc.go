// Package access decides who may use the proxy, by address, password or certificate, and how much of it.
package access
