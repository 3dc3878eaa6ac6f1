---
- name: Find the release in use
  ansible.builtin.stat:
    path: /opt/peerwatt/current
  register: release_current

- name: Unpack the new one beside it
  ansible.builtin.include_tasks: unpack.yml
  when: release_current.stat.exists # If not, site.yml has yet to set this host up.

- name: Change over
  ansible.builtin.include_tasks: change_over.yml
  when: release_current.stat.exists and release_current.stat.lnk_target != release_path
