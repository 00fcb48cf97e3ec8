-- needs: opened append
return append(unpack(ARGV))
