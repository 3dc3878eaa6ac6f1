---
- name: Install the tools for upgrades and backups
  ansible.builtin.copy:
    src: "{{ item }}"
    dest: "{{ peerwatt_tools }}/"
    mode: "0755"
    directory_mode: "0755"
  loop: [health.py, records.py]

- name: Install the command
  ansible.builtin.template:
    src: peerwatt.j2
    dest: /usr/local/bin/peerwatt
    mode: "0755"

- name: Find the release in use
  ansible.builtin.stat:
    path: /opt/peerwatt/current
  register: release_current

# A host that has a release keeps it: only upgrade.yml, which can go back, gives it another.
- name: Install the first release
  when: not release_current.stat.exists
  block:
    - name: Unpack it
      ansible.builtin.include_tasks: unpack.yml

    - name: Use it
      ansible.builtin.file:
        path: /opt/peerwatt/current
        src: "{{ release_path }}"
        state: link
