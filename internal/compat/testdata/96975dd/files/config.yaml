# Every key of this release. The tests add roots.pem, cert.pem and key.pem.
listen: [127.0.0.1:0]
upgrade: redirect
no-svcb: ["*.legacy.test"]
scheme: [5432=postgresql]
ca-file: [roots.pem]

dns: [off, corp.test=off]
records: local.zone
dns-discover: true
record-wait: 100ms
dns-timeout: 20s
serve-stale: 30m
dns-cache: 8

clients: [127.0.0.0/8, 10.0.0.0/8]
htpasswd: htpasswd
client-connections: 100
client-rate: 1000
proxy-protocol: [10.9.0.0/24]

listen-tls: [127.0.0.1:0]
tls-cert: cert.pem
tls-key: key.pem
tls-client-ca: roots.pem
tls-client-auth: optional
http3: true
doh: true

allow: [local.test, "*.local.test"]
deny: [ads.test]
allow-file: [allowed.txt]
deny-file: [denied.txt]
smokescreen-acl: acl.yaml
unmatched: deny
private: deny
allow-net: [127.0.0.0/30]
deny-net: [127.0.0.3]

parent: http://user:password@parent.test:3128
parent-bypass: ["*.local.test", 127.0.0.0/8]
source: [127.0.0.1]
ip-family: prefer-ipv4

pac-bypass: [intranet.test, 10.0.0.0/8]
intercept: ["*.dev.test"]
intercept-ca: ca

admin: 127.0.0.1:0
admin-token: test-token
access-log: access.log
history: 50
pprof: true

max-connections: 500
max-head: 16384
handshake-timeout: 20s
connect-timeout: 20s
attempt-delay: 100ms
idle-timeout: 5m
drain-delay: 1s
drain-timeout: 10s

rules:
  - name: every key
    action: allow
    clients: [10.1.0.0/16]
    users: [alice]
    roles: [ci]
    hosts: [build.test]
    hosts-file: [listed.txt]
    ports: [443, 8000-8999]
    upgrade: originate
    no-svcb: true
    refuse-cleartext: true
    require-sni: true
    parent: direct
  - name: the rest of build
    action: deny
    hosts: build.test
  - name: lab network
    action: deny
    networks: [127.0.0.2/32]
  - name: watched
    action: report
    hosts: watched.test
