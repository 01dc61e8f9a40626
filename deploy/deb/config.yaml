# Every flag of "svcbproxy help serve" is a key here. Apply a change with: systemctl reload svcbproxy
listen: 127.0.0.1:3128
access-log: /var/log/svcbproxy/access.log # journald would drop lines under load
