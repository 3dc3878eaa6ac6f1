---
# Issues new certificates now: to every host, or with `-e home=7` to that gateway.
- name: Renew the certificates
  ansible.builtin.import_playbook: site.yml
  vars:
    certificate_renew: true
