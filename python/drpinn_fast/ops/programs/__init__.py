"""The op `minimize`: quadratic programmes over blocks of rows, as in cpp/programs/program.hpp."""
