---
# Early is before the daemons change, so that a new switch or server finds itself in the map, and
# those that leave give up their keys while they can still be reached. Late, the servers that enter
# get their keys, and controllers that did not answer early get the file.
- name: Tell what changes in the running fabric
  ansible.builtin.debug:
    msg: "{{ node_preview.changes }}"
  when: node_early and node_preview.changes | length > 0
  run_once: true  # noqa: run-once[task]
  changed_when: ansible_check_mode

- name: Give the controllers the fabric file, and let keys move
  ansible.builtin.command:
    argv: >-
      {{ node_gate + ['apply', '--timeout', distcache_health_timeout_s | string] + node_vouch
      + (['--wait'] if node_finishing or node_preview.leaving else [])
      + ['--spares'] + ([] if node_finishing else node_preview.entering) }}
  vars:
    node_finishing: "{{ not node_early and node_whole_run }}"
  when: >-
    (node_preview.changes | length > 0 or node_preview.leaving | length > 0) if node_early
    else (not node_preview.running or node_preview.moving or node_preview.entering | length > 0)
  register: node_applied
  delegate_to: localhost
  become: false
  run_once: true  # noqa: run-once[task]
  changed_when: node_applied.rc == 0 and (node_applied.stdout | default('{}', true) | from_json).changed | default(false)

- name: Tell which servers have no keys yet
  ansible.builtin.debug:
    msg: Until a run with no limit and no tags, these stay spares - {{ node_preview.entering | join(', ') }}.
  when: not node_early and not node_whole_run and node_preview.entering | length > 0
  run_once: true  # noqa: run-once[task]

- name: Tell which servers have left
  ansible.builtin.debug:
    msg: >-
      {{ node_preview.leaving | join(', ') }} left the fabric, with no keys. To remove the software, run
      uninstall.yml with --limit, and with the earlier fabric file in DISTCACHE_FABRIC.
  when: not node_early and not ansible_check_mode and node_preview.leaving | length > 0
  run_once: true  # noqa: run-once[task]
