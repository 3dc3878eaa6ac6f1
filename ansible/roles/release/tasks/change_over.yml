---
# A loose meter cable is not the new release's fault.
- name: Note what fails already
  ansible.builtin.command: "{{ peerwatt_tools }}/health.py {{ release_service }}"
  register: release_before
  changed_when: false
  failed_when: release_before.stdout == ''

- name: Try the new release
  block:
    - name: Stop the services
      ansible.builtin.systemd_service:
        name: peerwatt-{{ item }}
        state: stopped
      loop: "{{ release_services | reverse }}"

    - name: Save their records
      ansible.builtin.command: >-
        {{ peerwatt_tools }}/records.py save /var/lib/peerwatt/{{ item }} /var/backups/peerwatt-{{ item }}.tar.gz
      loop: "{{ release_services }}"
      changed_when: true
      register: release_saved

    - name: Use the new release
      ansible.builtin.file:
        path: /opt/peerwatt/current
        src: "{{ release_path }}"
        state: link

    - name: Start the services
      ansible.builtin.systemd_service:
        name: peerwatt-{{ item }}
        state: started
      loop: "{{ release_services }}"

    - name: Check that nothing else fails now
      ansible.builtin.command:
        argv: >-
          {{ [peerwatt_tools ~ '/health.py', release_service, '--steady', release_steady_seconds | string,
              '--within', release_health_seconds | string, '--except'] + release_before.stdout | from_json | list }}
      changed_when: false

  rescue:
    - name: Stop the services again
      ansible.builtin.systemd_service:
        name: peerwatt-{{ item }}
        state: stopped
      loop: "{{ release_services | reverse }}"

    - name: Use the old release
      ansible.builtin.file:
        path: /opt/peerwatt/current
        src: "{{ release_current.stat.lnk_target }}"
        state: link

    - name: Take back any change of the records' format
      ansible.builtin.command: >-
        {{ peerwatt_tools }}/records.py revert /var/lib/peerwatt/{{ item }} /var/backups/peerwatt-{{ item }}.tar.gz
      loop: "{{ release_services }}"
      changed_when: true
      when: release_saved is defined and release_saved is succeeded

    - name: Start the old release
      ansible.builtin.systemd_service:
        name: peerwatt-{{ item }}
        state: started
      loop: "{{ release_services }}"

    - name: Stop the upgrade
      ansible.builtin.fail:
        msg: >-
          {{ release_path | basename }} failed at "{{ ansible_failed_task.name }}", so this host is back on
          {{ release_current.stat.lnk_target | basename }}. See `journalctl -u peerwatt-{{ release_service }}`.

- name: Find the releases before the last
  ansible.builtin.find:
    paths: /opt/peerwatt/releases
    file_type: directory
    excludes: ["{{ release_path | basename }}", "{{ release_current.stat.lnk_target | basename }}"]
  register: release_old

- name: Remove them
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop: "{{ release_old.files | map(attribute='path') }}"
