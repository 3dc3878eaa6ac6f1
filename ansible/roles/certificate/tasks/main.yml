---
- name: Make a TLS key on the host
  ansible.builtin.command:
    cmd: openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out {{ certificate_path }}.key
    creates: "{{ certificate_path }}.key"

- name: Keep it to its user
  ansible.builtin.file:
    path: "{{ certificate_path }}.key"
    owner: "{{ certificate_owner }}"
    mode: "0600"

- name: Ask for a certificate
  ansible.builtin.command: openssl req -new -key {{ certificate_path }}.key -subj /CN=request
  register: certificate_request
  changed_when: false

- name: Have the authority answer
  ansible.builtin.command:
    argv: >-
      {{ [peerwatt_command, 'community', 'certify', '--json', peerwatt_folder, certificate_name | string, '/dev/stdin']
         + certificate_hosts | map('regex_replace', '^', '--host=') + (['--renew'] if certificate_renew else []) }}
    stdin: "{{ certificate_request.stdout }}"
  delegate_to: localhost
  become: false
  register: certificate_answer
  changed_when: certificate_answer.rc == 0 and (certificate_answer.stdout | from_json).changed

- name: Install the certificate
  ansible.builtin.copy:
    src: "{{ (certificate_answer.stdout | from_json).certificate }}"
    dest: "{{ certificate_path }}.pem"
    mode: "0644"
  notify: "{{ certificate_handler }}"
