---
# Removes all that deploy.yml made. The stores and their data stay.
- name: Remove DistCache
  hosts: nodes
  become: true
  tasks:
    - name: Uninstall the node
      ansible.builtin.import_role:
        name: node
        tasks_from: uninstall
