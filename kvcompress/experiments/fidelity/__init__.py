"""How closely a compressed cache follows the full one."""
