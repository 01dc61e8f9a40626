version: v1
services:
  - name: billing
    project: payments
    action: enforce
    allowed_domains: [payments.test]
  - name: crawler
    action: open
default:
  action: report
global_allow_list: [everyone.test]
global_deny_list: [nobody.test]
