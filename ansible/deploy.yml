---
# Brings the fleet to the fabric file and to this checkout's release. See docs/deployment.md.
- name: Check everything before anything changes
  hosts: nodes
  become: true
  any_errors_fatal: true
  tags: [always, preflight]
  tasks:
    - name: Preflight
      ansible.builtin.import_role:
        name: node
        tasks_from: preflight

- name: Prepare the hosts
  hosts: nodes
  become: true
  any_errors_fatal: true
  tasks:
    - name: Install the release
      ansible.builtin.import_role:
        name: node
        tasks_from: install
      tags: [install, certificates, services]

    - name: Hand out certificates
      ansible.builtin.import_role:
        name: node
        tasks_from: certificates
      tags: [certificates, services]

    - name: Apply the fabric file
      ansible.builtin.import_role:
        name: node
        tasks_from: apply
      vars:
        node_early: true
      tags: apply

    - name: Cut off no server that has keys
      ansible.builtin.import_role:
        name: node
        tasks_from: keep_leavers
      tags: services

- name: Change the nodes where that disturbs nothing
  hosts: to_start
  become: true
  tags: services
  tasks:
    - name: Start the node
      ansible.builtin.import_role:
        name: node
        tasks_from: start

- name: Update the controllers, one at a time
  hosts: to_roll:&controllers
  become: true
  serial: 1
  tags: services
  tasks:
    - name: Roll the node
      ansible.builtin.import_role:
        name: node
        tasks_from: roll

- name: Update the spines, one at a time
  hosts: to_roll:&spines
  become: true
  serial: 1
  tags: services
  tasks:
    - name: Roll the node
      ansible.builtin.import_role:
        name: node
        tasks_from: roll

- name: Update the leaves, one at a time
  hosts: to_roll:&leaves
  become: true
  serial: 1
  tags: services
  tasks:
    - name: Roll the node
      ansible.builtin.import_role:
        name: node
        tasks_from: roll

- name: Update the servers, one at a time
  hosts: to_roll:&servers
  become: true
  serial: 1
  tags: services
  tasks:
    - name: Roll the node
      ansible.builtin.import_role:
        name: node
        tasks_from: roll

- name: Update the clients, one at a time
  hosts: to_roll:&clients
  become: true
  serial: 1
  tags: services
  tasks:
    - name: Roll the node
      ansible.builtin.import_role:
        name: node
        tasks_from: roll

- name: Verify the fabric
  hosts: nodes
  become: true
  tasks:
    - name: Apply the fabric file
      ansible.builtin.import_role:
        name: node
        tasks_from: apply
      vars:
        node_early: false
      tags: apply

    - name: Verify the node
      ansible.builtin.import_role:
        name: node
        tasks_from: verify
      tags: verify
