---
- name: Look at the host
  ansible.builtin.import_tasks: survey.yml

- name: Check that the host can be this node
  ansible.builtin.fail:
    msg: "{{ node_survey.problems }}"
  when: node_survey.problems | length > 0

- name: Check that the certificates here are the fabric's
  ansible.builtin.fail:
    msg: >-
      {{ inventory_hostname }} trusts an authority that is not in {{ distcache_fabric.pki }}.
      Name the fabric's directory in DISTCACHE_PKI. To replace the authority on every node,
      set distcache_replace_authority=true.
  vars:
    node_trusted: "{{ node_survey.files[node_directory ~ '/ca.crt'] | default([none]) | first }}"
    node_authority: "{{ distcache_fabric.pki }}/ca.crt"
  when:
    - distcache_fabric.tls and not distcache_replace_authority | bool
    - node_trusted is truthy
    - node_authority is not file or node_trusted != lookup('ansible.builtin.file', node_authority, rstrip=false) | hash('sha256')

- name: Pack the release and the programs
  ansible.builtin.command:
    argv: >-
      {{ node_cli + ['bundle', '--json', '--fabric', distcache_fabric.file]
      + ['--output', distcache_bundles, '--artefacts', distcache_artefacts, '--platform']
      + ansible_play_hosts | map('extract', hostvars, ['node_surveyed', 'stdout'])
      | map('from_json') | map(attribute='platform') | unique }}
  register: node_bundled
  delegate_to: localhost
  become: false
  run_once: true  # noqa: run-once[task]
  changed_when: false
  check_mode: false

- name: Pass on the packer's warnings
  ansible.builtin.debug:
    msg: "{{ node_bundled.stderr }}"
  when: node_bundled.stderr | length > 0
  run_once: true  # noqa: run-once[task]

- name: Check that the host can take them
  ansible.builtin.fail:
    msg: "{{ node_archives | distcache_misfits(node_survey) }}"
  when: node_archives | distcache_misfits(node_survey) | length > 0

- name: Let the node's roles declare their files and units
  ansible.builtin.include_role:
    name: "{{ node_role }}"
    apply:
      tags: always
  loop: "{{ distcache_node.roles }}"
  loop_control:
    loop_var: node_role

- name: Gather what the node is to have
  ansible.builtin.set_fact:
    node_target: >-
      {{ query('ansible.builtin.vars', *distcache_node.roles | map('regex_replace', '$', '_declared'))
      | distcache_generation(node_archives, node_bundle.id, distcache_node.settings) }}
    node_back: false

- name: Plan
  ansible.builtin.import_tasks: plan.yml
