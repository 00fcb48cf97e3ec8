-- needs: opened names
return admit(KEYS[1], unpack(ARGV))
