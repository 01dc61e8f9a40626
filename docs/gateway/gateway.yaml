listen: 0.0.0.0:3128
clients: [10.0.0.0/8, 127.0.0.1]
htpasswd: users.htpasswd
client-connections: 2000
client-rate: 500

admin: 127.0.0.1:3129
drain-delay: 5s

deny-file: blocked.txt
allow-net: 10.20.0.0/16 # the one private range that may be reached
unmatched: deny

rules:
  - name: no mail
    action: deny
    ports: [25, 465, 587]

  - name: builds
    action: allow
    users: ci
    hosts: [example.com, "*.example.com"]
    ports: [80, 443]
    refuse-cleartext: true

  - name: payments
    action: allow
    users: billing
    hosts: "pay.example:443"
    require-sni: true

  - name: office, while we learn what it needs
    action: report
    clients: 10.1.0.0/16
