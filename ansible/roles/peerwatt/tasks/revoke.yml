---
- name: Require a home
  ansible.builtin.assert:
    that: home | default('') | string is match('[1-9][0-9]*$')
    fail_msg: Say which home, as in `-e home=7`.
    quiet: true

- name: Revoke its certificates and its key on the chain
  ansible.builtin.command:
    argv: ["{{ peerwatt_command }}", community, revoke, --json, "{{ peerwatt_folder }}", "{{ home }}"]
  environment:
    SSL_CERT_FILE: "{{ peerwatt_folder }}/authority/ca.pem"
  register: peerwatt_revocation
  changed_when: peerwatt_revocation.rc == 0 and (peerwatt_revocation.stdout | from_json).changed
  failed_when: false # If the chain is away, the broker must be told all the same. revoke.yml fails after that.
