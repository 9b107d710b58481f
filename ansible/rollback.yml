---
# Undoes the latest rollout on the nodes that it reached, in the opposite order.
- name: Find what each node goes back to
  hosts: nodes
  become: true
  any_errors_fatal: true
  tasks:
    - name: Plan the rollback
      ansible.builtin.import_role:
        name: node
        tasks_from: plan_rollback

    - name: Apply the fabric file
      ansible.builtin.import_role:
        name: node
        tasks_from: apply
      vars:
        node_early: true

- name: Change the nodes where that disturbs nothing
  hosts: to_start
  become: true
  tasks:
    - name: Start the node
      ansible.builtin.import_role:
        name: node
        tasks_from: start

- name: Take back the clients, one at a time
  hosts: to_roll:&clients
  become: true
  serial: 1
  tasks:
    - name: Roll the node
      ansible.builtin.import_role:
        name: node
        tasks_from: roll

- name: Take back the servers, one at a time
  hosts: to_roll:&servers
  become: true
  serial: 1
  tasks:
    - name: Roll the node
      ansible.builtin.import_role:
        name: node
        tasks_from: roll

- name: Take back the leaves, one at a time
  hosts: to_roll:&leaves
  become: true
  serial: 1
  tasks:
    - name: Roll the node
      ansible.builtin.import_role:
        name: node
        tasks_from: roll

- name: Take back the spines, one at a time
  hosts: to_roll:&spines
  become: true
  serial: 1
  tasks:
    - name: Roll the node
      ansible.builtin.import_role:
        name: node
        tasks_from: roll

- name: Take back the controllers, one at a time
  hosts: to_roll:&controllers
  become: true
  serial: 1
  tasks:
    - name: Roll the node
      ansible.builtin.import_role:
        name: node
        tasks_from: roll

- name: Verify the fabric
  hosts: nodes
  become: true
  tasks:
    - name: Verify the node
      ansible.builtin.import_role:
        name: node
        tasks_from: verify
