---
- name: Require one wheel
  ansible.builtin.assert:
    that: release_wheels | length == 1
    fail_msg: "{{ peerwatt_release }} must hold one wheel of Peerwatt; `make release` builds it."
    quiet: true

- name: Identify the release
  ansible.builtin.stat:
    path: "{{ release_wheels[0] }}"
    checksum_algorithm: sha256
  delegate_to: localhost
  become: false
  register: release_wheel

- name: See whether it is here already
  ansible.builtin.stat:
    path: "{{ release_path }}/bin/peerwatt" # The last thing to be installed.
  register: release_unpacked

- name: Give it an environment of its own
  when: not release_unpacked.stat.exists
  block:
    - name: Make the environment
      ansible.builtin.shell: umask 022 && python3 -m venv --clear {{ release_path | quote }}
      changed_when: true

    - name: Copy the wheel and its pinned dependencies
      ansible.builtin.copy:
        src: "{{ item }}"
        dest: "{{ release_path }}/"
        mode: "0644"
      loop: ["{{ release_wheels[0] }}", "{{ release_pins }}"]

    - name: Install them, from wheels only
      ansible.builtin.shell:
        cmd: >-
          umask 022 && bin/pip install --quiet --no-cache-dir --no-deps --only-binary=:all: {{ item }}
          && sync --file-system .
        chdir: "{{ release_path }}"
      loop:
        - --require-hashes --requirement {{ release_pins | basename }}
        - --no-index {{ release_wheels[0] | basename | quote }}
      changed_when: true
