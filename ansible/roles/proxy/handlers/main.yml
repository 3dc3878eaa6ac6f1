---
- name: Check nginx's settings # A reload would pass over bad ones in silence.
  ansible.builtin.command: nginx -t
  changed_when: false
  listen: Reload nginx

- name: Have nginx read them
  ansible.builtin.systemd_service:
    name: nginx
    state: reloaded
    daemon_reload: true
  listen: Reload nginx
