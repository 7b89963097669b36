"""Result folders: tables, ParaView files, figures and the report."""
